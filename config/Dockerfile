# From the repository's root: docker build -f config/Dockerfile -t tom .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/tom /usr/local/bin/tom
COPY config/gateway.toml /etc/tom/gateway.toml
USER 65534:65534
EXPOSE 8080
ENTRYPOINT ["tom"]
CMD ["serve", "--config", "/etc/tom/gateway.toml", "--listen", "0.0.0.0:8080"]
