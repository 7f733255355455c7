# A GitLab CI pipeline for a current Linux tree: it builds the kernel, and runs some of ocssd's
# scenarios on it. Set the variable OCSSD_URL to the address of ocssd's Git repository.
# docs/guides/kernel-ci.md says how to add blktests, and how far this file has been checked.
nvme-on-ocssd:
  image: rust:1-bookworm
  timeout: 90 minutes
  variables:
    XDG_CACHE_HOME: $CI_PROJECT_DIR/.cache
    GIT_DEPTH: "1"
  cache:
    key: ocssd
    paths: [.cache/ocssd]
  before_script:
    - git clone --depth 1 "$OCSSD_URL" /ocssd
    - /ocssd/images/install-host-packages.sh
    - cargo install --locked --path /ocssd
  script:
    - ocssd setup --print-config >ocssd.config
    - scripts/kconfig/merge_config.sh -n ocssd.config
    - make -j"$(nproc)"
    - >
      ocssd test --kernel . --guest current --jobs 2 --junit results.xml
      ftl-fio ftl-ext4-kill small-blocks namespace-management zones-fio
  artifacts:
    when: always
    paths: [ocssd-logs]
    reports:
      junit: results.xml
