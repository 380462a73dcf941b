package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/settings"
)

func configFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "n.conf")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestAFileIsReadHoweverItWasSaved(t *testing.T) {
	const plain = "# café\nsize 5\nttl 5 min\ndebug yes\ncache-exclude a:*\ncache-exclude b:*\nsentinel-password \"p #\\\"q\"\n"
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(plain)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	want := mustParse(t, `--size 5 --ttl 5m --debug --cache-exclude a:*,b:* --sentinel-password p~#"q`).Snapshot
	for _, content := range []string{
		plain, string(wide), "\uFEFF" + strings.ReplaceAll(plain, "\n", " \r\n"), strings.ReplaceAll(plain, "\n", "\r"),
		strings.ReplaceAll(plain, "é", "\xe9"), strings.ReplaceAll(plain, "\n", " # note\n\n\t"),
		"Size=1\nNEARCACHE_SIZE = 5\nttl: “5m”\ndebug\ncache_exclude\u00a0\"a:*\" \"b:*\"\nsentinel-password 'p #\"q'",
	} {
		got := mustParse(t, "--config "+configFile(t, content)).Snapshot
		got.ConfigFile = ""
		assert.Equal(t, want, got, "%q", content)
	}
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	path := configFile(t, "size 1\nttl 1\nmax-clients 1\nredis db:1")
	s := mustParse(t, "NEARCACHE_CONFIG="+path+" REDIS_PORT=tcp://10.0.0.5:2 CACHE_SIZE=2 GLOBAL_EXPIRY=2 --size 3")
	assert.Equal(t, []int{3, 2, 1}, []int{s.Size, int(s.TTL / time.Second), s.MaxClients})
	assert.Equal(t, "db:1", s.proxy.RedisAddr)
}

func TestABadFileIsRefusedWithItsLine(t *testing.T) {
	for line, want := range map[string]string{
		"size many":                   `size "many": not a whole number`,
		"maxmemory 1gb":               "maxmemory: not a setting; the nearest one is max-memory",
		"hunter2":                     "not a setting",
		"[cache]":                     "not a name and a value",
		"ttl # none":                  "ttl: needs a value",
		`log-file "a`:                 "log-file: a quote is not closed",
		"cache-exclude caf\xe9*":      "cache-exclude: the value has an invisible character, or is not UTF-8",
		"config other":                "config: cannot stand in the file",
		"sentinel-password a hunter2": "sentinel-password: needs one word",
		"redis redis://:hunter2@db/1": "redis: names a database",
	} {
		_, err := parseLine("--size 1 --config " + configFile(t, "# one\nport 1\n"+line))
		if assert.ErrorContains(t, err, "n.conf, line 3: "+want) {
			assert.NotContains(t, err.Error(), "hunter2")
		}
	}
	_, err := parseLine("--config " + t.TempDir())
	assert.ErrorContains(t, err, "not a plain file")
}

func TestWhatIsShownOfASettingReadsBackAsTheSame(t *testing.T) {
	s := mustParse(t, `--ttl 1h0.5s --idle-timeout 10m --max-memory 3gb --cache-exclude ["a,b*","c"] --shard a:1:2~x,/s --caching off --unix-socket-perm 660`)
	for _, setting := range s.All() {
		again := new(settings.Snapshot).Find(setting.Name)
		if text := setting.String(); text != "" {
			_, err := again.Take(text, setting.Name)
			require.NoError(t, err)
			assert.Equal(t, text, again.String())
		}
	}
	assert.Equal(t, []string{"10m", `["a,b*","c"]`}, []string{s.Find("idle-timeout").String(), s.Find("cache-exclude").String()})
}
