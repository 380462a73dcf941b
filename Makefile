# Settings, as in: make run REDIS=10.0.0.5:6379 ARGS='--ttl 5m'
REDIS     =
PORT      = $(or $(NEARCACHE_PORT),$(PROXY_PORT),6380)
HTTP_PORT = $(or $(NEARCACHE_HTTP_PORT),8080)
ARGS      =
SOAK      = 2m
FUZZTIME  = 1m
VERSION   = $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)

GOLANGCI_VERSION = v2.15.0
GOLANGCI         = $(CURDIR)/.tools/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint
MODULES          = . deploy/check

# Go's test cache cannot see that the black-box tests build the binary, hence -count=1.
# They mostly wait, so each core runs one package with four tests at once. default.pgo would have everything compiled twice.
GO_TEST = go test -race -count=1 -parallel 4 -pgo=off

# The further runs of the black-box tests leave out the race detector, the tools that never meet Redis, and most applications.
# Three folders at a time run eight tests each; the longest go first.
FOLDERS      = $(addprefix ./resp_test/,harm topologies redis faults freshness operations)
BLACK_BOX    = go test $(FOLDERS) -count=1 -p 3 -parallel 8 -pgo=off -tags alltools -skip 'Chromium|Promtool|Prometheus|EachAlert|Systemd|LoadOf.*(Cache|Lua|Celery|Sidekiq|SocketIO)'
SERVER_TESTS = $(addprefix test-redis-,6.0 7.0 7.2 7.4 8.0 8.8) $(addprefix test-valkey-,8.1 9.1)

# Fetched tools come last, so that the machine's own win. Debian keeps nutcracker and haproxy in sbin.
export PATH := $(PATH):/usr/sbin:$(CURDIR)/.tools/bin:$(CURDIR)/.tools/servers/consul-1.8/bin

.PHONY: help build run test test-all test-docker test-image lint linter bench soak fuzz dist clean redis
.PHONY: test-topologies test-ring test-cluster test-matrix $(SERVER_TESTS)

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## build bin/nearcache
	go build -ldflags '-X main.version=$(VERSION)' -o bin/nearcache .

run: build redis ## start nearcache before a private Redis, or before REDIS=host:port
	@cli=$$(command -v redis-cli); case $$cli in */.tools/bin/*) cli=.tools/bin/redis-cli ;; *) cli=redis-cli ;; esac; \
	printf '\nIn another terminal, try:\n  %s\n  %s\n  %s\n' \
		"$$cli -p $(PORT) set greeting hello" "$$cli -p $(PORT) -r 3 get greeting" "$$cli -p $(PORT) info nearcache"
	@[ '$(HTTP_PORT)' = 0 ] || echo 'Status page: http://127.0.0.1:$(HTTP_PORT)/'
	@echo
	@exec bin/nearcache $(if $(REDIS),--redis "$$REDIS",--embedded) --port '$(PORT)' --http-port '$(HTTP_PORT)' $(ARGS)

test: redis ## run the quick tests, which need only Go and Redis
	$(GO_TEST) -short $(ARGS) ./...

# Without Consul its tests are skipped, or in CI fail.
test-all: redis ## run all tests; .ci/run installs the tools that they need
	-command -v consul >/dev/null || scripts/fetch-servers.sh consul-1.8
	$(GO_TEST) -tags alltools $(ARGS) ./...
	go -C deploy/check test -count=1 $(ARGS) ./...

test-topologies: test-ring test-cluster ## run the black-box tests with a ring of one server, and a Cluster of one node

test-ring test-cluster: test-%: redis
	NEARCACHE_TEST_TOPOLOGY=$* $(BLACK_BOX) $(ARGS)

test-matrix: $(SERVER_TESTS) ## fetch six versions of Redis and two of Valkey, and run the black-box tests with each

$(SERVER_TESTS): test-%: redis
	scripts/fetch-servers.sh $*
	PATH="$(CURDIR)/.tools/servers/$*/bin:$$PATH" go test ./proxy/internal/command -count=1 -pgo=off -run 'NoWriteOfThisServer|EveryReadOnlyCommand'
	PATH="$(CURDIR)/.tools/servers/$*/bin:$$PATH" $(BLACK_BOX) $(ARGS)

# A project of its own on free ports, so that it neither meets nor removes a stack that is in use.
test-docker: ## run black-box tests against the containers of compose.yaml; needs only Docker
	@export PROXY_PORT=0 HTTP_PORT=0 REDIS_PORT=0; \
	compose='docker compose --project-name nearcache-test --env-file .env.example --profile test'; \
	$$compose build && $$compose run --rm test; status=$$?; $$compose down --volumes; exit $$status

test-image: redis ## build the Dockerfile with buildah and run the result; needs root on Linux
	CI=true go test -count=1 -v -timeout 30m -tags image ./deploy

lint: $(GOLANGCI) ## run gofmt, go vet and golangci-lint on every module
	@unformatted=$$(find . -name '*.go' -not -path './.*' -not -path '*/node_modules/*' -exec gofmt -l {} +) || exit; \
	[ -z "$$unformatted" ] || { echo "run gofmt -w on:" $$unformatted; exit 1; }
	@status=0; for module in $(MODULES); do \
		(set -x; cd $$module && go vet -pgo=off ./... && go vet -pgo=off -tags alltools,image ./... && \
			"$(GOLANGCI)" run --allow-parallel-runners --config "$(CURDIR)/.golangci.yml" ./...) || status=1; \
	done; exit $$status

linter: $(GOLANGCI)

$(GOLANGCI):
	GOBIN="$(@D)" go install -ldflags '-s -w' github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

bench: redis ## measure nearcache beside Redis and other proxies
	go run ./bench $(ARGS)

# Each test lasts SOAK and bounds its own waits, so Go's ten minutes would only cut a long run short.
soak: redis ## run the soak and linearizability tests for SOAK=2m each
	SOAK=$(SOAK) go test -count=1 -v -timeout 0 -run 'Soak|Lineariz' $(ARGS) ./resp_test/faults ./resp_test/freshness

fuzz: redis ## run each fuzz target for FUZZTIME=1m
	@scripts/fuzz.sh ./proxy/internal/resp '$(FUZZTIME)'

dist: ## build static archives and their checksums in dist/
	@scripts/dist.sh '$(VERSION)'

clean: ## remove what was built or fetched
	rm -rf bin dist .tools nearcache

redis:
	@scripts/fetch-redis.sh
