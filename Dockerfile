# Targets: sandgate (the default), workspace and bare. `make images` builds all three.
#
# The optional secrets carry the building machine's apt and pip settings and its CA bundle,
# so that downloads work behind a mirror or a proxy and none of it reaches a layer.
ARG BASE=debian:bookworm-slim
# A builder that is slow to check its cache can pass earlier builds of these two stages.
ARG LIBRARIES=libraries
ARG TOOLCHAIN=toolchain

FROM ${BASE} AS python
RUN --mount=type=secret,id=apt,target=/etc/apt/apt.conf.d/90host --mount=type=secret,id=ca,mode=0444 \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates netbase python3 \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
ENV LANG=C.UTF-8


FROM python AS workspace
RUN --mount=type=secret,id=apt,target=/etc/apt/apt.conf.d/90host --mount=type=secret,id=ca,mode=0444 \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        curl git openssh-client procps python-is-python3 python3-pip python3-venv rsync \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 1000 dev \
    && useradd --uid 1000 --gid 1000 --create-home --shell /bin/bash dev
USER 1000:1000
WORKDIR /home/dev
CMD ["bash"]


# What SSH and forwards run in a workspace, whose image may have another C library or none.
FROM python AS tools
RUN --mount=type=secret,id=apt,target=/etc/apt/apt.conf.d/90host --mount=type=secret,id=ca,mode=0444 \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends libnss-wrapper openssh-sftp-server socat \
    && mkdir -p /tools/lib/sandgate /tools/share/doc/sandgate \
    && set -- /usr/bin/socat /usr/lib/openssh/sftp-server /usr/lib/*/libnss_wrapper.so \
    && for file in "$@" $(ldd "$@" | awk '$2 == "=>" { print $3 }' | sort -u); do \
        package=$(dpkg-query --search "*/${file##*/}" | sed 's/[:,].*//;q') \
        && cp "$file" /tools/lib/sandgate/ \
        && cp "/usr/share/doc/$package/copyright" "/tools/share/doc/sandgate/$package.copyright" \
        && dpkg-query --show "$package" >>/tools/share/doc/sandgate/packages || exit 1; \
    done \
    && cp /usr/bin/ld.so /tools/lib/sandgate/


FROM python AS runtime
RUN --mount=type=secret,id=apt,target=/etc/apt/apt.conf.d/90host --mount=type=secret,id=ca,mode=0444 \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends busybox-static nftables \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 65532 sandgate \
    && useradd --uid 65532 --gid 65532 --no-log-init --home-dir /nonexistent --shell /usr/sbin/nologin sandgate


# For tests: the least that an image can hold.
FROM scratch AS bare
COPY --from=runtime /bin/busybox /bare/busybox


FROM runtime AS toolchain
RUN --mount=type=secret,id=apt,target=/etc/apt/apt.conf.d/90host --mount=type=secret,id=ca,mode=0444 \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv
COPY requirements/build.txt requirements/image.txt /requirements/
RUN --mount=type=secret,id=pip,target=/etc/pip.conf --mount=type=secret,id=ca,mode=0444 \
    python3 -m venv /opt/build \
    && python3 -m venv --without-pip /opt/sandgate \
    && /opt/build/bin/pip install --no-cache-dir --require-hashes -r /requirements/build.txt \
    && /opt/build/bin/pip --python /opt/sandgate/bin/python install --no-cache-dir --require-hashes \
        -r /requirements/image.txt


FROM runtime AS libraries
COPY --from=tools /tools /usr
COPY --from=toolchain /opt/sandgate /opt/sandgate
ENV PATH=/opt/sandgate/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin PYTHONUNBUFFERED=1
USER 65532:65532
CMD ["sandgate", "--help"]


FROM ${TOOLCHAIN} AS project
COPY . /source
# An empty README keeps edits of the real one from rebuilding the image.
# With no index to fall back on, a dependency that the lock lacks is an error.
RUN cd /source && touch README.md \
    && /opt/build/bin/hatchling build --target wheel \
    && /opt/build/bin/pip --python /opt/sandgate/bin/python install --quiet --no-index --no-warn-script-location \
        --root /project "$(echo dist/*.whl)[operator,agent]"


# The project is one small layer on top, so a change to it is quick to build and to load.
FROM ${LIBRARIES} AS sandgate
COPY --from=project /project/opt/sandgate /opt/sandgate
