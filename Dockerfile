FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system p2e2 \
    && install -d -o p2e2 -m 700 /var/lib/p2e2
COPY --from=build /usr/local/bin/p2e2 /usr/local/bin/
USER p2e2
# Mount the configuration here, with [state] dir = "/var/lib/p2e2".
ENV P2E2_CONFIG=/etc/p2e2/p2e2.toml
VOLUME /var/lib/p2e2
EXPOSE 7432
ENTRYPOINT ["p2e2"]
CMD ["run"]
