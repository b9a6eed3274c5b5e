# The base has glibc, the CA certificates and time zones, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY tom /usr/local/bin/tom
COPY gateway.toml /etc/tom/gateway.toml
COPY LICENSE THIRD-PARTY-LICENSES /usr/share/doc/tom/
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/tom"]
CMD ["serve", "--config", "/etc/tom/gateway.toml", "--listen", "0.0.0.0:8080"]
