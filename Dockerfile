FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /opt/lacecast

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin lacecast \
    && install -d -o lacecast -g lacecast /data
COPY --from=build /opt/lacecast/bin/lacecast /usr/local/bin/lacecast
USER 10001
WORKDIR /data
VOLUME /data
ENV LACECAST_LISTEN=0.0.0.0:8080
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["lacecast", "health"]
ENTRYPOINT ["lacecast"]
CMD ["serve"]
