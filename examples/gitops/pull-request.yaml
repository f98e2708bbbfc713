# A GitHub Actions workflow that shows what a pull request would change in the buckets.
# Copy it to .github/workflows/, and give it credentials that can only list and read.
name: Plan bucket metadata
"on":
  pull_request:
    paths: ["policies/**"]
permissions:
  contents: read
jobs:
  plan:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - name: Install objmeta
        run: pip install "git+https://git.example.com/platform/objmeta.git@main"
      - name: Plan
        shell: bash
        env:
          OBS_ACCESS_KEY_ID: ${{ secrets.OBS_READ_ACCESS_KEY_ID }}
          OBS_SECRET_ACCESS_KEY: ${{ secrets.OBS_READ_SECRET_ACCESS_KEY }}
          # A policy in the pull request cannot send signed requests anywhere else.
          OBJMETA_ALLOWED_ENDPOINTS: obs.eu-de.otc.t-systems.com
        run: |
          status=0
          objmeta plan -f policies | tee "$RUNNER_TEMP/plan" || status=$?
          { echo '```diff'; tail -n 500 "$RUNNER_TEMP/plan"; echo '```'; } >> "$GITHUB_STEP_SUMMARY"
          # 1 is drift, which is the point of the pull request. 2 is an error.
          test "$status" -le 1
