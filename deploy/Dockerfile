# From the repository's root, for each of activator, autoscaler and queue-proxy:
#   docker build -f deploy/Dockerfile --target activator -t localhost/tidegate/activator:0.1.0 .
FROM rust:1.95-slim AS build
WORKDIR /src
COPY . .
# Static, so that the images need no library, and the preStop helper runs in any app's image.
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" \
        -p tidegate-activator -p tidegate-autoscaler -p tidegate-queue-proxy \
    && mv "target/$target/release" /out

FROM scratch AS base
COPY LICENSE /LICENSE
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER 65532:65532

FROM base AS activator
COPY --from=build /out/activator /activator
ENTRYPOINT ["/activator"]

FROM base AS autoscaler
COPY --from=build /out/autoscaler /autoscaler
ENTRYPOINT ["/autoscaler"]

FROM base AS queue-proxy
COPY --from=build /out/queue-proxy /queue-proxy
ENTRYPOINT ["/queue-proxy"]
