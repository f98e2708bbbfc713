# A GitHub Actions workflow that shows what a pull request would change in the buckets, and on
# the merge makes those changes and no others. Copy it to .github/workflows/. No key is stored:
# have an IAM identity provider map this repository's ID tokens to a group that can only list
# and read, and those of the environment `buckets` to one that can write. Allow that
# environment only on main.
name: Bucket metadata
"on":
  pull_request:
    paths: ["policies/**"]
  push:
    branches: [main]
    paths: ["policies/**"]
env:
  HUAWEICLOUD_SDK_IDP_ID: github
  HUAWEICLOUD_SDK_IAM_ENDPOINT: https://iam.eu-de.otc.t-systems.com
  # A policy in the pull request cannot send signed requests anywhere else.
  OBJMETA_ALLOWED_ENDPOINTS: obs.eu-de.otc.t-systems.com
permissions:
  contents: read
  id-token: write
jobs:
  plan:
    if: github.event_name == 'pull_request'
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
        run: |
          status=0
          objmeta plan -f policies --out "$RUNNER_TEMP/plan.jsonl" | tee "$RUNNER_TEMP/diff" || status=$?
          { echo '```diff'; tail -n 500 "$RUNNER_TEMP/diff"; echo '```'; } >> "$GITHUB_STEP_SUMMARY"
          # 1 is drift, which is the point of the pull request. 2 is an error.
          test "$status" -le 1
      - uses: actions/upload-artifact@v4
        with:
          name: plan
          path: ${{ runner.temp }}/plan.jsonl
          if-no-files-found: error
          overwrite: true
  apply:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    environment: buckets
    concurrency: buckets
    permissions:
      actions: read
      contents: read
      id-token: write
      pull-requests: read
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - name: Install objmeta
        run: pip install "git+https://git.example.com/platform/objmeta.git@main"
      - name: Fetch the pull request's plan
        shell: bash
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          head=$(gh api "repos/$GITHUB_REPOSITORY/commits/$GITHUB_SHA/pulls" --jq '.[0].head.sha // empty')
          test -n "$head" || { echo "::error::No pull request, so no plan"; exit 1; }
          run=$(gh run list --workflow "$GITHUB_WORKFLOW" --event pull_request --commit "$head" \
            --status success --json databaseId --jq '.[0].databaseId // empty')
          test -n "$run" || { echo "::error::The pull request's last commit has no plan"; exit 1; }
          gh run download "$run" --name plan --dir "$RUNNER_TEMP"
      - name: Get an ID token
        shell: bash
        run: |
          curl --fail --silent -H "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" \
            "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=objmeta" | jq -r .value > "$RUNNER_TEMP/id-token"
      - name: Apply
        shell: bash
        env:
          HUAWEICLOUD_SDK_ID_TOKEN_FILE: ${{ runner.temp }}/id-token
        run: |
          status=0
          objmeta apply -f policies --plan "$RUNNER_TEMP/plan.jsonl" | tee "$RUNNER_TEMP/diff" || status=$?
          { echo '```diff'; tail -n 500 "$RUNNER_TEMP/diff"; echo '```'; } >> "$GITHUB_STEP_SUMMARY"
          test "$status" -ne 1 || echo "::warning::Some objects were left as they are; see the summary"
          test "$status" -le 1
