name: CI
"on":
  push:
    branches: [main]
  pull_request:
  workflow_call:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # The tests install Debian 12's Ceph, and build an image in a chroot.
    container:
      image: debian:12
      options: --privileged --init
    steps:
      - run: |
          apt-get update
          apt-get install --yes --no-install-recommends \
            build-essential bzip2 ca-certificates curl git python3-dev python3-venv
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with:
          go-version-file: tests/servers/tools/go.mod
          cache: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - uses: actions/cache@v4
        with:
          path: ~/.cache/objmeta
          key: servers-${{ hashFiles('tests/servers/**', 'constraints.txt') }}
          restore-keys: servers-
      - run: .ci/run
