# From the repository's root: docker build -f deploy/Dockerfile -t aofmirror:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY src src
RUN cargo build --release --locked \
    && strip target/release/aofmirror \
    && mkdir -p /empty/data

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /build/target/release/aofmirror /usr/local/bin/aofmirror
COPY --from=build --chown=65532:65532 /empty/ /
USER 65532:65532
# Clients reach a container from outside it, so protected mode refuses them unless the backend
# has a password.
ENV AOFMIRROR_LISTEN=0.0.0.0:6380 \
    AOFMIRROR_METRICS_LISTEN=0.0.0.0:9122 \
    AOFMIRROR_DIR=/data
VOLUME /data
EXPOSE 6380 9122
ENTRYPOINT ["/usr/local/bin/aofmirror"]
CMD ["serve"]
