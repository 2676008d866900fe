# Posse, with Debian's Ruby, Sidekiq and Redis. docs/containers.md shows how to put it in an app's own image.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin posse

FROM debian:bookworm-slim
RUN apt-get update \
  && apt-get install --yes --no-install-recommends ca-certificates redis-server ruby ruby-sidekiq tzdata \
  && rm -rf /var/lib/apt/lists/* \
  && useradd --uid 1000 --create-home --home-dir /app posse
COPY --from=build /src/target/release/posse /usr/local/bin/posse
ENV LANG=C.UTF-8
# A number, because Kubernetes cannot tell from a name that it is not root.
USER 1000:1000
WORKDIR /app
ENTRYPOINT ["posse"]
CMD ["run"]
