package cli

import (
	"log/slog"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// parseLine parses what a shell would run: variables, then arguments. A ~ stands for a space within a word.
func parseLine(line string) (*setup, error) {
	env := map[string]string{}
	var args []string
	for word := range strings.SplitSeq(line, " ") {
		word = strings.ReplaceAll(word, "~", " ")
		if name, text, ok := strings.Cut(word, "="); ok && args == nil && word[0] != '-' {
			env[name] = text
		} else if word != "" {
			args = append(args, word)
		}
	}
	return parse(args, env)
}

func mustParse(t *testing.T, line string) *setup {
	t.Helper()
	s, err := parseLine(line)
	require.NoError(t, err, line)
	return s
}

func TestTheDefaultsAreThoseOfThePackage(t *testing.T) {
	s := mustParse(t, "")
	assert.Equal(t, proxy.DefaultConfig(), s.proxy)
	assert.Equal(t, 5*time.Second, s.ShutdownTimeout)
	assert.Empty(t, s.warnings)
}

func TestEachSettingReachesItsFieldAsAFlagAndAsAVariable(t *testing.T) {
	var flags, variables []string
	for name, text := range map[string]string{
		"port": "7000", "bind": "[::1]", "unix-socket": "/run/n.sock", "http-port": "7001", "max-clients": "5",
		"client-buffer-limit": "1MB", "idle-timeout": "90", "redis": "redis://u:p%40@", "redis-timeout": "1s",
		"pool-size": "3", "size": "1_000", "max-memory": "1GiB", "ttl": "0", "consistency": "STRICT", "lease": "500ms",
		"cache-include": "a:*,b:*", "cache-exclude": "a:[x,y]", "sentinel": "s1,s2:5000", "sentinel-master": "m",
		"sentinel-user": "su", "sentinel-password": `"sp"`, "hash-tag": "::", "consul": "c", "debug": "yes",
		"max-memory-clients": "2mb",
	} {
		flags = append(flags, "--"+name+"="+text)
		variables = append(variables, ownVariable(name)+"="+text+"\r")
	}
	want := proxy.Config{
		Addr: "[::1]:7000", UnixSocket: "/run/n.sock", HTTPAddr: "[::1]:7001",
		ClientBufferLimit: 1 << 20, RedisAddr: "127.0.0.1:6379", RedisUser: "u", RedisPassword: "p@",
		RedisTimeout: time.Second, PoolSize: 3, Lease: 500 * time.Millisecond,
		Sentinels:      []string{"s1:26379", "s2:5000"},
		SentinelMaster: "m", SentinelUser: "su", SentinelPassword: `"sp"`, HashTag: "::", ConsulAddr: "c:8500", Debug: true, Version: "dev",
		MaxMemoryClients: 2 << 20,
	}
	usual := proxy.DefaultConfig() // the Server takes these from the snapshot
	want.Size, want.MaxMemory, want.TTL, want.Consistency, want.MaxClients = usual.Size, usual.MaxMemory, usual.TTL, usual.Consistency, usual.MaxClients
	changeable := settings.Defaults().Changeable
	changeable.Size, changeable.MaxMemory, changeable.TTL, changeable.Consistency = 1000, 1<<30, 0, settings.Strict
	changeable.Include, changeable.Exclude = []string{"a:*", "b:*"}, []string{"a:[x,y]"}
	changeable.MaxClients, changeable.IdleTimeout, changeable.LogLevel = 5, 90*time.Second, slog.LevelDebug
	for _, line := range [][]string{flags, variables} {
		s := mustParse(t, strings.Join(line, " "))
		assert.Equal(t, want, s.proxy)
		assert.Equal(t, changeable, s.Changeable)
	}
}

func TestEveryOtherNameMeansTheSame(t *testing.T) {
	want := mustParse(t, "--port 1 --size 2 --ttl 3 --max-clients 4 --pool-size 5 --redis db:6")
	for _, line := range []string{
		"-p 1 -c2 -k=3 -C 4 -w 5 --redis-host db --redis-port 6",
		"-p 1 --cache-capacity 2 --key-expiry 3 --concurrency 4 --workers 5 --redis db --redis-port 6",
		"PROXY_PORT=1 CACHE_SIZE=2 GLOBAL_EXPIRY=3 NEARCACHE_CONCURRENCY=4 NEARCACHE_WORKERS=5 REDIS_HOST=db REDIS_PORT=6",
		`PROXY_PORT="1" CACHE_SIZE=~2~ GLOBAL_EXPIRY='3s' REDIS_URL="redis://db:6/0" -C 4 -w 5`,
	} {
		assert.Equal(t, want.proxy, mustParse(t, line).proxy, line)
		assert.Equal(t, want.Changeable, mustParse(t, line).Changeable, line)
	}
}

func TestAFlagBeatsOurVariableWhichBeatsThePlainOne(t *testing.T) {
	for line, want := range map[string]int{
		"CACHE_SIZE=1 NEARCACHE_SIZE=2 --size 3":      3,
		"CACHE_SIZE=1 NEARCACHE_SIZE=2":               2,
		"CACHE_SIZE=1 NEARCACHE_CACHE_CAPACITY=2":     2,
		"CACHE_SIZE=1 NEARCACHE_SIZE=":                1,
		"CACHE_SIZE=bad NEARCACHE_SIZE=bad --size 0":  0,
		"--size 1 --cache-capacity 2":                 2,
		"CACHE_SIZE=\r NEARCACHE_VERSION=1.2.3-alpha": 100000,
	} {
		assert.Equal(t, want, mustParse(t, line).Size, line)
	}
	assert.Equal(t, []string{"b", "c"}, mustParse(t, "NEARCACHE_CACHE_INCLUDE=a --cache-include b --cache-include c").Include)
	assert.False(t, mustParse(t, "NEARCACHE_DEBUG=1 --debug=false").proxy.Debug)
}

func TestTheAddressOfRedisIsPutTogetherByRank(t *testing.T) {
	for line, want := range map[string]string{
		"REDIS_HOST=db":                                           "db:6379",
		"REDIS_HOST=db:7000":                                      "db:7000",
		"REDIS_HOST=::1 REDIS_PORT=7000":                          "[::1]:7000",
		"REDIS_HOST=db:1 --redis-port 2":                          "db:2",
		"REDIS_URL=redis://a:1 REDIS_HOST=b REDIS_PORT=2":         "a:1",
		"REDIS_URL=redis://a:1 --redis-port 2":                    "a:2",
		"REDIS_URL=unix:///r.sock --redis-host b":                 "b:6379",
		"REDIS_HOST=b REDIS_PORT=2 --redis a":                     "a:6379",
		"REDIS_URL=redis://a:1 NEARCACHE_REDIS=/r.sock":           "/r.sock",
		"REDIS_PORT=tcp://10.0.0.5:7000":                          "10.0.0.5:7000",
		"REDIS_PORT=tcp://10.0.0.5:7000 REDIS_HOST=db":            "db:7000",
		"NEARCACHE_REDIS_PORT=tcp://10.0.0.5:7000 REDIS_URL=db:1": "db:1",
		"NEARCACHE_REDIS=tcp://a:1 REDIS_HOST=b":                  "a:1",
	} {
		assert.Equal(t, want, mustParse(t, line).proxy.RedisAddr, line)
	}
}

func TestThePortsThatKubernetesInjectsAreNotTakenForOurs(t *testing.T) {
	const link = "=tcp://10.0.0.9:6390 "
	assert.Equal(t, proxy.DefaultConfig(), mustParse(t, "NEARCACHE_PORT"+link+"PROXY_PORT"+link+"NEARCACHE_HTTP_PORT"+link).proxy)
	assert.Equal(t, "127.0.0.1:7000", mustParse(t, "NEARCACHE_PORT"+link+"PROXY_PORT=7000").proxy.Addr)
}

func TestTheHighestRankChoosesWhatStandsBehindTheProxy(t *testing.T) {
	s := mustParse(t, "REDIS_URL=rediss://u:p@db --embedded")
	assert.True(t, s.Embedded)
	assert.Empty(t, s.proxy.RedisPassword)
	assert.Nil(t, s.proxy.RedisTLS)

	assert.False(t, mustParse(t, "NEARCACHE_EMBEDDED=1 --redis redis://:p@db").Embedded)
	assert.Len(t, mustParse(t, "REDIS_PORT=tcp://10.0.0.5:6379 NEARCACHE_SHARD=a:1").proxy.Shards, 1)

	s = mustParse(t, "NEARCACHE_SENTINEL=s NEARCACHE_SENTINEL_MASTER=m --redis db")
	assert.Empty(t, s.proxy.Sentinels)
	assert.Equal(t, []string{"NEARCACHE_SENTINEL is not used, because --redis says where Redis is"}, s.warnings)
}

func TestBesideARingTheURLGivesTheLoginAndTLS(t *testing.T) {
	s := mustParse(t, "--redis rediss://u:p@ --consul HTTPS://c:8501/ --consul-shards cache")
	assert.Equal(t, []string{"u", "p", "https://c:8501", "cache"},
		[]string{s.proxy.RedisUser, s.proxy.RedisPassword, s.proxy.ConsulAddr, s.proxy.ConsulShards})
	assert.NotNil(t, s.proxy.RedisTLS)
	assert.Empty(t, s.warnings)
	assert.Len(t, mustParse(t, "--redis redis://:p@db --shard a:1").warnings, 1)
}

func TestAPasswordFileYieldsOnlyToAPasswordOfHigherRank(t *testing.T) {
	assert.Equal(t, "f", mustParse(t, "--redis redis://:p@db --redis-password-file f").RedisPasswordFile)
	assert.Equal(t, "f", mustParse(t, "NEARCACHE_REDIS_PASSWORD_FILE=f --redis redis://u:@db").RedisPasswordFile)
	assert.Empty(t, mustParse(t, "NEARCACHE_REDIS_PASSWORD_FILE=f --redis redis://:p@db").RedisPasswordFile)
	assert.Empty(t, mustParse(t, "NEARCACHE_SENTINEL_PASSWORD_FILE=f --sentinel-password p").SentinelPasswordFile)
}

func TestShardsAreWrittenAsForTwemproxy(t *testing.T) {
	assert.Equal(t, []proxy.Shard{
		{Addr: "A:1", Weight: 1}, {Addr: "b:2", Weight: 3}, {Addr: "c:3", Weight: 1, Name: "Gamma"},
		{Addr: "[::1]:4", Weight: 1}, {Addr: "[::1]:5", Weight: 2, Name: "é"},
	}, mustParse(t, "--shard A:1 --shard b:2:3,c:3~~Gamma --shard [::1]:4 --shard [::1]:5:2~é").proxy.Shards)
}

func TestAnEmptyHashTagMeansNone(t *testing.T) {
	for _, line := range []string{"--hash-tag=", "NEARCACHE_HASH_TAG=", `NEARCACHE_HASH_TAG=""`} {
		assert.Empty(t, mustParse(t, line).proxy.HashTag, line)
	}
}

func TestABadSettingIsNamedWithItsCauseAndTheWayOut(t *testing.T) {
	for line, want := range map[string]string{
		"--ttl soon":                         `--ttl "soon": not a duration; write 5m, or 300 for seconds`,
		"GLOBAL_EXPIRY=-1":                   `GLOBAL_EXPIRY "-1" (--ttl): must not be negative; write 5m`,
		"--concurrency 0":                    `--concurrency "0": must be above 0; write 10000`,
		"-p 65536":                           `--port "65536": not a port`,
		"--bind 0.0.0.0:6380":                "without a port",
		"--lease 1ms":                        "at least 10ms",
		"--consistency eventual":             "write tracked, strict or ttl",
		"--hash-tag {":                       "not two ASCII characters",
		"NEARCACHE_DEBUG=maybe":              "write true or false",
		"--redis=":                           `--redis "": is empty`,
		"--redis redis://db/3":               "each client selects its own",
		"--redis a:1 --redis-port 2":         "--redis and --redis-port: they disagree",
		"--redis a --embedded":               "--embedded and --redis: each says where Redis is",
		"--redis a --shard b:1":              "--shard and --redis: each says where Redis is",
		"--sentinel a --shard b:1":           "--sentinel and --shard",
		"--sentinel a":                       "--sentinel: needs --sentinel-master",
		"--sentinel-master m":                "needs --sentinel;",
		"--consul-shards s":                  "needs --consul;",
		"--shard a":                          "not 'host:port[:weight][ name]'",
		"--shard a:1:0":                      "the weight",
		"--shard a:1~x --shard b:1~x":        "the same name",
		"--tls-cert c":                       "needs --tls-key",
		"--tls-ca c":                         "needs --tls-cert",
		"NEARCACHE_REDIS_TLS_KEY=k":          "NEARCACHE_REDIS_TLS_KEY: needs --redis-tls-cert",
		"--embedded --redis-tls-ca c":        "has no TLS",
		"--http-port 6380":                   "Redis clients have that port",
		"--health-check --port 0":            "cannot know",
		"--sise 5":                           "--sise: unknown flag; see nearcache --help",
		"--maxmemory 5":                      "unknown flag; the nearest one is --max-memory",
		"-port 7000":                         "write --port",
		"--ttl~5":                            "write --ttl=VALUE",
		"--ttl":                              "--ttl: needs a value",
		"--log-file --daemonize":             "--log-file: needs a value",
		"--daemonize yes":                    "argument 2 belongs to no flag",
		"--size many --max-memory plentiful": "bytes)\n--max-memory",
	} {
		_, err := parseLine(line)
		assert.ErrorContains(t, err, want, line)
	}
}

func TestNoErrorRepeatsAPassword(t *testing.T) {
	lines := []string{
		"redis://:hunter2@db", "-ahunter2", "--password=hunter2", "---redis=redis://:hunter2@db", "--redis~redis://:hunter2@db",
		"--sentinel-password my hunter2", "--redis redis://:hunter2", "--redis db,password=a,hunter2", "--redis user:hunter2",
		"REDIS_URL=redis://:hunter2@db/1", "--sentinel :hunter2,x@db", "-redis=redis://:hunter2@db", "--redis:hunter2@db",
	}
	for _, name := range []string{"port", "bind", "redis-host", "redis-port", "sentinel", "shard", "consul", "debug"} {
		lines = append(lines, "--"+name+"=redis://u:hunter2@db:1")
	}
	for _, line := range lines {
		if _, err := parseLine(line); assert.Error(t, err, line) {
			assert.NotContains(t, err.Error(), "hunter2", line)
		}
	}
}

func TestHelpAndVersionWorkDespiteABadVariable(t *testing.T) {
	assert.True(t, mustParse(t, "CACHE_SIZE=bad -h").Help)
	assert.True(t, mustParse(t, "CACHE_SIZE=bad -v").Version)
}

func TestTheExamplesInHelpAreAccepted(t *testing.T) {
	examples := regexp.MustCompile(`(?m)^  nearcache (.+?)(?:  .*)?$`).FindAllStringSubmatch(helpText(), -1)
	require.NotEmpty(t, examples)
	for _, example := range examples {
		mustParse(t, regexp.MustCompile(`'(\S+) (\S+)'`).ReplaceAllString(example[1], "$1~$2"))
	}
}

func TestTheManualHasARowForEveryFlagAndNoOther(t *testing.T) {
	manual, err := os.ReadFile("../../docs/configuration.md")
	require.NoError(t, err)
	rows := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `--([a-z-]+)`.*$").FindAllStringSubmatch(string(manual), -1) {
		rows[row[1]] = row[0]
	}
	for _, g := range new(settings.Snapshot).Groups() {
		for _, o := range g.Settings {
			assert.Contains(t, rows, o.Name)
			for _, word := range []string{o.Short, o.Alias, o.Variable, o.Initial} {
				if word != "" {
					assert.Regexp(t, "`-{0,2}"+regexp.QuoteMeta(word)+"`", rows[o.Name], o.Name)
				}
			}
			delete(rows, o.Name)
		}
	}
	assert.Empty(t, rows)
}
