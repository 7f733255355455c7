# A GitHub Actions workflow for a Linux tree that has lightnvm: it builds the kernel, and runs pblk
# on it against ocssd. Set the variable OCSSD_REPOSITORY to the OWNER/NAME of ocssd's repository.
# docs/guides/kernel-ci.md says how far this file has been checked.
name: pblk on ocssd
on: [push, pull_request]

jobs:
  test:
    runs-on: ubuntu-latest
    container: rust:1-bookworm
    timeout-minutes: 60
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
          sed -i 's/ && BROKEN//' drivers/lightnvm/Kconfig
          ocssd setup --print-config --guest lightnvm >ocssd.config
          make tinyconfig
          scripts/kconfig/merge_config.sh -m .config ocssd.config
          make olddefconfig
          make -j"$(nproc)" bzImage

      # Name more of `ocssd test --list` here, or directories of your own scenarios.
      - name: Test it
        run: ocssd test one-pu --kernel linux/arch/x86/boot/bzImage --junit results.xml

      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: ocssd-results
          path: |
            results.xml
            ocssd-logs
