ARG GO_IMAGE=golang:1.26

# The test profile of compose.yaml runs the black-box tests from this stage.
FROM ${GO_IMAGE} AS source
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .

FROM source AS build
ARG VERSION=dev
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /nearcache .

FROM scratch
# For verifying a rediss:// server.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /nearcache /nearcache
# Numeric, so that Kubernetes can tell that it is not root.
USER 65532:65532
# Nothing outside a container can reach its loopback. Publish the ports with care.
ENV NEARCACHE_BIND=0.0.0.0 NEARCACHE_HTTP_PORT=8080
EXPOSE 6380 8080
# The check sees variables but not the container's arguments, so set ports and TLS as variables.
HEALTHCHECK --interval=5s --timeout=5s --start-period=5s CMD ["/nearcache", "--health-check"]
ENTRYPOINT ["/nearcache"]
