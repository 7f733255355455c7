# A GitHub Actions workflow for a current Linux tree: it builds the kernel, and runs some of ocssd's
# scenarios on it. Set the variable OCSSD_REPOSITORY to the OWNER/NAME of ocssd's repository.
# docs/guides/kernel-ci.md says how to add blktests, and how far this file has been checked.
name: NVMe on ocssd
on: [push, pull_request]

jobs:
  test:
    runs-on: ubuntu-latest
    container: rust:1-bookworm
    timeout-minutes: 90
    env:
      XDG_CACHE_HOME: /cache
    steps:
      - uses: actions/checkout@v4
        with:
          path: linux
      - uses: actions/checkout@v4
        with:
          repository: ${{ vars.OCSSD_REPOSITORY }}
          path: ocssd
      - uses: actions/cache@v4
        with:
          path: /cache/ocssd
          key: ocssd-${{ hashFiles('ocssd/images/**') }}

      - name: Install ocssd
        run: |
          ocssd/images/install-host-packages.sh
          cargo install --locked --path ocssd

      - name: Build the kernel
        working-directory: linux
        run: |
          ocssd setup --print-config >ocssd.config
          scripts/kconfig/merge_config.sh -n ocssd.config
          make -j"$(nproc)"

      - name: Test it
        run: >
          ocssd test --kernel linux --guest current --jobs 2 --junit results.xml
          ftl-fio ftl-ext4-kill small-blocks namespace-management zones-fio

      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: ocssd-results
          path: |
            results.xml
            ocssd-logs
