# A GitHub Actions workflow that shows what a pull request would change in the buckets.
# Copy it to .github/workflows/, and have an IAM identity provider map this repository's
# ID tokens to a group that can only list and read. No key is stored.
name: Plan bucket metadata
"on":
  pull_request:
    paths: ["policies/**"]
permissions:
  contents: read
  id-token: write
jobs:
  plan:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - name: Install objmeta
        run: pip install "git+https://git.example.com/platform/objmeta.git@main"
      - name: Get an ID token
        shell: bash
        run: |
          curl --fail --silent -H "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" \
            "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=objmeta" | jq -r .value > "$RUNNER_TEMP/id-token"
      - name: Plan
        shell: bash
        env:
          HUAWEICLOUD_SDK_ID_TOKEN_FILE: ${{ runner.temp }}/id-token
          HUAWEICLOUD_SDK_IDP_ID: github
          HUAWEICLOUD_SDK_IAM_ENDPOINT: https://iam.eu-de.otc.t-systems.com
          # A policy in the pull request cannot send signed requests anywhere else.
          OBJMETA_ALLOWED_ENDPOINTS: obs.eu-de.otc.t-systems.com
        run: |
          status=0
          objmeta plan -f policies | tee "$RUNNER_TEMP/plan" || status=$?
          { echo '```diff'; tail -n 500 "$RUNNER_TEMP/plan"; echo '```'; } >> "$GITHUB_STEP_SUMMARY"
          # 1 is drift, which is the point of the pull request. 2 is an error.
          test "$status" -le 1
