FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY operator operator
RUN python -m venv --without-pip /opt/objmeta \
    && pip --python /opt/objmeta/bin/python install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/objmeta /opt/objmeta
ENV PATH=/opt/objmeta/bin:$PATH
# A number, so that the kubelet can verify runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["objmeta"]
CMD ["--help"]
