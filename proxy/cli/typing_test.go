package cli

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/internal/memory"
)

func TestSeveralAddressesOfRedisAreSeeds(t *testing.T) {
	for _, line := range []string{
		"--redis a:1 --redis b:2", "--redis a:1,b:2", "--redis a:1;b:2", "--redis a:1~b:2", "--redis b:2,a:1,~b:2,",
		`NEARCACHE_REDIS=["a:1",~"b:2"]`, "REDIS_URL=redis://a:1,redis://b:2/0", `--redis ['redis://a:1','redis://b:2']`,
	} {
		c := mustParse(t, line).proxy
		assert.Equal(t, []string{"a:1", "b:2"}, append(c.RedisSeeds, c.RedisAddr), line)
	}
	for _, line := range []string{
		"--redis rediss://u:p,~;q@a:1,b:2", "--redis rediss://u:p,~;q@a:1,rediss://u:p,~;q@b:2", "--redis a:1 --redis rediss://u:p,~;q@b:2",
	} {
		c := mustParse(t, line).proxy
		assert.Equal(t, []string{"a:1", "b:2", "u", "p, ;q"}, append(c.RedisSeeds, c.RedisAddr, c.RedisUser, c.RedisPassword), line)
		assert.NotNil(t, c.RedisTLS, line)
	}
	assert.Equal(t, []string{"a:7000"}, mustParse(t, "--redis a,b --redis-port 7000").proxy.RedisSeeds)
	assert.Equal(t, "/run/a b,c.sock", mustParse(t, "--redis /run/a~b,c.sock").proxy.RedisAddr)
}

func TestListsTakeTheSeparatorsThatPeopleUse(t *testing.T) {
	for _, list := range []string{"a:*,b:*", "a:*~b:*", "a:*;b:*", "a:*;~b:*;", "a:*|b:*", `["a:*","b:*"]`, `"a:*"~"b:*"`, "[a:*,~b:*]"} {
		assert.Equal(t, []string{"a:*", "b:*"}, mustParse(t, "--cache-exclude "+list).Exclude, list)
	}
	for _, list := range []string{"a:1~b:2", "a:1;b:2", `["a:1","b:2"]`} {
		assert.Equal(t, []string{"a:1", "b:2"}, mustParse(t, "--sentinel-master m --sentinel "+list).proxy.Sentinels, list)
	}
	for _, list := range []string{"a:1~x;b:2", `["a:1~x","b:2"]`} {
		assert.Equal(t, []proxy.Shard{{Addr: "a:1", Weight: 1, Name: "x"}, {Addr: "b:2", Weight: 1}}, mustParse(t, "--shard "+list).proxy.Shards, list)
	}
	assert.Equal(t, []string{"my key*"}, mustParse(t, "--cache-exclude my~key*").Exclude)
	assert.Equal(t, "old:6379", mustParse(t, "--shard new:6379~old:6379,b:6379").proxy.Shards[0].Name)
}

func TestWhatMayBeMisreadGetsAWarning(t *testing.T) {
	for line, want := range map[string]string{
		"--max-memory 256":                 "--max-memory is 256 bytes, which holds next to nothing; for megabytes write 256mb",
		"NEARCACHE_MAX_MEMORY=2048":        "NEARCACHE_MAX_MEMORY is 2048 bytes",
		"--max-memory-clients 512":         "write 512mb",
		"--redis-timeout 5000":             "is 1h23m20s, as a number alone is seconds; for milliseconds write 5000ms",
		"--cache-include a:*~b:*":          `is read as the list ["a:*" "b:*"]`,
		"--cache-exclude a~b":              "is read as one pattern; separate patterns with commas",
		"--cache-exclude user:{a,b}:*":     "no {a,b}",
		"--shard a:6379~b:6379,c:6379":     "b:6379 is read as the name of the shard a:6379",
		"NEARCACHE_MAXMEMORY=1gb":          "NEARCACHE_MAXMEMORY is not a setting, and is ignored; the nearest one is NEARCACHE_MAX_MEMORY",
		"NEARCACHE_REDIS_PASSWORD=hunter2": "is NEARCACHE_REDIS_PASSWORD_FILE",
		"NEARCACHE_REDIS_URL=db":           "is NEARCACHE_REDIS",
		"NEARCACHE_SHARDS=a:1":             "is NEARCACHE_SHARD",
		"nearcache_ttl=5":                  "is NEARCACHE_TTL",
		"NEAR_CACHE_TTL=5":                 "is NEARCACHE_TTL",
	} {
		warnings := strings.Join(mustParse(t, line).warnings, "\n")
		assert.Contains(t, warnings, want, line)
		assert.NotContains(t, warnings, "hunter2", line)
	}
	for _, line := range []string{
		"--max-memory 64kb", "--max-memory 268435456", "--ttl 3600 --redis-timeout 30", `--cache-exclude a*\~b*,[~;]*,{tag}:*`,
		"--shard a:6379~shard:1", "NEARCACHE_VERSION=1 NEARCACHE_WORKERS=2",
		"NEARCACHE_SERVICE_HOST=10.0.0.9 NEARCACHE_SERVICE_PORT_HTTP=1 NEARCACHE_PORT_6379_TCP_ADDR=10.0.0.9 NEARCACHE_B_PORT=tcp://10.0.0.9:1",
	} {
		assert.Empty(t, mustParse(t, line).warnings, line)
	}
}

func TestWhatCannotBeToldApartIsRefusedWithTheWayOut(t *testing.T) {
	for line, want := range map[string]string{
		"--shard a:6379~b:6379":                     "separate servers with commas; write a:6379,b:6379",
		"--shard a:1:2~b:1:3":                       "separate servers with commas",
		"--shard a:6379~b:6379~c:6379":              "separate servers with commas",
		"--shard a:6379~alpha~b:6379~beta":          "separate servers with commas",
		"--shard redis://a:6379":                    "a shard is not a URL",
		"--redis redis://:p@a,redis://:q@b":         "different logins",
		"--redis []":                                "--redis: ",
		"--size 100.000":                            "could mark thousands",
		"--unix-socket-perm rw-rw----":              "write '660'",
		"--redis-tls-server-name db:6379":           "without a port",
		"--embedded --redis-tls-server-name db.org": "has no TLS",
	} {
		_, err := parseLine(line)
		assert.ErrorContains(t, err, want, line)
	}
}

func TestTheBoundForClientsFitsTheContainerUnlessItIsGiven(t *testing.T) {
	var log strings.Builder
	plan := func(line string, container int64) (clients, whole int64) {
		s := mustParse(t, line)
		s.planMemory(container)
		return s.proxy.MaxMemoryClients >> 20, s.wholeProcess(s.MaxMemory, container, slog.New(slog.NewTextHandler(&log, nil))) >> 20
	}
	clients, whole := plan("--max-memory 32mb", memory.Unlimited)
	assert.Equal(t, []int64{256, 424}, []int64{clients, whole})
	clients, whole = plan("--max-memory 32mb", 264<<20)
	assert.Equal(t, []int64{128, 264}, []int64{clients, whole})
	assert.Empty(t, log.String())
	clients, whole = plan("--max-memory 32mb --max-memory-clients 1gb", 264<<20)
	assert.Equal(t, []int64{1024, 264}, []int64{clients, whole})
	assert.Contains(t, log.String(), "can take 1384 MB, but its container allows 264 MB")
}

func TestACommentAfterAValueIsLeftOut(t *testing.T) {
	want := mustParse(t, "--port 1 --ttl 5m --redis redis://:p@db:6379 --cache-exclude a:*,#b:* --unix-socket /a~#1/s")
	assert.Equal(t, "/a #1/s", want.UnixSocket)
	assert.Equal(t, []string{"a:*", "#b:*"}, want.Exclude)
	s := mustParse(t, `PROXY_PORT=1~#~ours GLOBAL_EXPIRY="5m"~#don't REDIS_URL=redis://:p@db:6379~#~ask~ops@example.org `+
		"NEARCACHE_CACHE_EXCLUDE=a:*,~#b:*~#~two NEARCACHE_UNIX_SOCKET=/a~#1/s~#~here CACHE_SIZE=~#~unset")
	assert.Equal(t, want.Snapshot, s.Snapshot)
	assert.Empty(t, s.warnings)
	assert.Equal(t, "a #b", mustParse(t, "--redis redis://:a~#b@db").proxy.RedisPassword)
	assert.Equal(t, "##", mustParse(t, "--hash-tag ##").proxy.HashTag)
}

func TestShardLinesAreReadAsTwemproxyReadsThem(t *testing.T) {
	want := []proxy.Shard{{Addr: "a:1", Weight: 1}, {Addr: "b:2", Weight: 2, Name: "x#y"}}
	for _, list := range []string{
		"a:1:1~#old --shard b:2:2~x#y~#new", "a:1:1~#~old,~slow;~big --shard b:2:2~x#y", "#pool\n-~a:1:1\t#rack/7\n#-~c:3:1\n-~b:2:2~x#y~#~b\r\n",
	} {
		assert.Equal(t, want, mustParse(t, "--shard "+list).proxy.Shards, list)
	}
	assert.Contains(t, mustParse(t, "--shard a:1~#old").warnings[0], `write \#old`)
	assert.Equal(t, []proxy.Shard{
		{Addr: "a:1", Weight: 1, Name: "#old"}, {Addr: "a:1", Weight: 1, Name: "y"}, {Addr: "/r.sock", Weight: 2, Name: "z"}, {Addr: "/q.sock", Weight: 1},
	}, mustParse(t, `--shard a:1~\#old,a:1~y,/r.sock:2~z,/q.sock`).proxy.Shards)
}

func TestTheLoginComesFromWhereOtherProgramsTakeIt(t *testing.T) {
	for line, want := range map[string]string{
		"--redis redis://app@db --redis-password-file f":                  "app//db:6379",
		"NEARCACHE_REDIS_PASSWORD_FILE=f --redis redis://app@db":          "app//db:6379",
		"REDIS_PASSWORD=p REDIS_USERNAME=u REDIS_HOST=db":                 "u/p/db:6379",
		"REDIS_PASSWORD=p --redis redis://u:@db":                          "u/p/db:6379",
		"REDIS_PASSWORD=p --redis redis://:q@db":                          "/q/db:6379",
		"REDIS_HOST=redis://u:p@db:1":                                     "u/p/db:1",
		"REDIS_HOST=redis://u:p@other/3 --redis db":                       "//db:6379",
		"REDIS_HOST=a,b REDIS_PORT=none --redis db":                       "//db:6379",
		"REDIS_URL=redis://u:p@db/3 --embedded":                           "//127.0.0.1:6379",
		"--redis a:1,db:2,password=p;~q@r,user=u,abortConnect=false":      "u/p; q@r/db:2",
		"--redis valkey://a:1?family=0,valkey://u:p@db:2?protocol=3~#~ok": "u/p/db:2",
	} {
		c := mustParse(t, line).proxy
		assert.Equal(t, want, c.RedisUser+"/"+c.RedisPassword+"/"+c.RedisAddr, line)
	}
	assert.Contains(t, mustParse(t, "REDIS_PASSWORD=p --embedded").warnings[0], "REDIS_PASSWORD is not used")
	for _, line := range []string{"REDIS_PASSWORD=p --redis redis://app@db", "REDIS_USERNAME=app --redis db --redis-password-file f"} {
		assert.Contains(t, strings.Join(mustParse(t, line).warnings, "\n"), "redis://user:@host", line)
	}
}
