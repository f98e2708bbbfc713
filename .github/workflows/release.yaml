# On a tag like v0.2.0: a signed image and chart in the registry, and the wheel in a release.
# Set the repository variable REGISTRY to its host. The job's own token serves for GitHub's
# registry; for another, add the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: Release
"on":
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  test:
    uses: ./.github/workflows/ci.yaml
  publish:
    needs: test
    runs-on: ubuntu-latest
    permissions:
      contents: write
      packages: write
      id-token: write # The signatures are made with this workflow's identity, and no key.
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - name: Check the tag, and name the image
        run: |
          : "${REGISTRY:?set the repository variable REGISTRY}"
          version="${GITHUB_REF_NAME#v}"
          grep -Fx "__version__ = \"$version\"" operator/objmeta/__init__.py
          echo "VERSION=$version" >> "$GITHUB_ENV"
          echo "IMAGE=$REGISTRY/${GITHUB_REPOSITORY,,}" >> "$GITHUB_ENV"
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.REGISTRY }}
          username: ${{ secrets.REGISTRY_USER || github.actor }}
          password: ${{ secrets.REGISTRY_PASSWORD || github.token }}
      - id: image
        uses: docker/build-push-action@v6
        with:
          context: .
          platforms: linux/amd64,linux/arm64
          push: true
          tags: ${{ env.IMAGE }}:${{ env.VERSION }}
          labels: org.opencontainers.image.source=${{ github.server_url }}/${{ github.repository }}
      - uses: sigstore/cosign-installer@v3
      - uses: azure/setup-helm@v4
      - name: Publish the chart, and sign both
        shell: bash
        env:
          DIGEST: ${{ steps.image.outputs.digest }}
        run: |
          cosign sign --yes "$IMAGE@$DIGEST"
          yq -i '.image.repository = strenv(IMAGE)' charts/objmeta/values.yaml
          helm package charts/objmeta --version "$VERSION" --app-version "$VERSION" --destination dist
          helm push "dist/objmeta-$VERSION.tgz" "oci://$IMAGE/charts" 2>&1 | tee pushed
          cosign sign --yes "$IMAGE/charts/objmeta@$(sed -n 's/^Digest: //p' pushed)"
      - name: Publish the wheel
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          pipx run build --wheel
          gh release create "$GITHUB_REF_NAME" dist/* --generate-notes --verify-tag
