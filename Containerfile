# docs/installing.md says how to build and run this.
ARG BASE=debian:trixie-slim

FROM $BASE AS runtime
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 rsync tini \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-pip
WORKDIR /source
COPY pyproject.toml README.md ./
COPY migrations migrations
COPY tal tal
COPY rpvalidator rpvalidator
RUN python3 -m venv --without-pip /opt/rpvalidator \
    && pip --python /opt/rpvalidator/bin/python install --no-cache-dir --only-binary :all: .

FROM runtime
COPY --from=build /opt/rpvalidator /opt/rpvalidator
RUN groupadd --gid 10323 rpvalidator \
    && useradd --uid 10323 --gid 10323 --home-dir /var/lib/rpvalidator --shell /usr/sbin/nologin rpvalidator \
    && install -d -o rpvalidator -g rpvalidator /var/lib/rpvalidator
ENV PATH=/opt/rpvalidator/bin:$PATH \
    RPVALIDATOR_DATA_DIR=/var/lib/rpvalidator \
    RPVALIDATOR_RTR=0.0.0.0:3323 \
    RPVALIDATOR_HTTP=0.0.0.0:8323
# As a number, so that Kubernetes can tell that it is not root.
USER 10323:10323
WORKDIR /var/lib/rpvalidator
VOLUME /var/lib/rpvalidator
EXPOSE 3323 8323
# There is no result until the first sync ends, and that may take an hour.
HEALTHCHECK --interval=30s --timeout=10s --start-period=1h CMD ["python", "-I", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8323); c.request('GET', '/healthz'); r = c.getresponse(); print(r.read().decode().strip()); raise SystemExit(r.status != 200)"]
# tini collects the workers that a killed sync leaves behind.
ENTRYPOINT ["tini", "--", "rpvalidator"]
CMD ["serve"]
