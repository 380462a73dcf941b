package value

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func reads[T comparable](t *testing.T, parse func(string) (T, error), want map[string]T) {
	t.Helper()
	for text, expected := range want {
		got, err := parse(text)
		if assert.NoError(t, err, "%q", text) {
			assert.Equal(t, expected, got, "%q", text)
		}
	}
}

func refuses[T any](t *testing.T, parse func(string) (T, error), cause string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		_, err := parse(text)
		if assert.ErrorContains(t, err, cause, "%q", text) {
			assert.NotContains(t, err.Error(), "hunter")
		}
	}
}

func TestCleanRemovesWhatEnvFilesLeave(t *testing.T) {
	for text, want := range map[string]string{
		" 30s\r": "30s", "\"30s\"\r\n": "30s", "' 30s '": "30s", "\uFEFF30s\u00a0": "30s", `""`: "",
		`"`: `"`, `"a'`: `"a'`, `"a","b"`: `"a","b"`, "a b": "a b",
	} {
		assert.Equal(t, want, Clean(text), "%q", text)
	}
}

func TestListsSplitAtCommasThatAreNotPartOfAPattern(t *testing.T) {
	for text, want := range map[string][]string{
		"":                      nil,
		"a:1, b:2 beta,":        {"a:1", "b:2 beta"},
		"a\r\nb\r\n":            {"a", "b"},
		`"a","b"`:               {"a", "b"},
		`k[a,b]*,x\,y,z\`:       {"k[a,b]*", `x\,y`, `z\`},
		"[::1]:7000,[::2]:7000": {"[::1]:7000", "[::2]:7000"},
	} {
		assert.Equal(t, want, List(text), "%q", text)
	}
}

func TestSwitchesAreReadInAnyLetterCase(t *testing.T) {
	reads(t, Bool, map[string]bool{"TRUE": true, "Yes": true, "on": true, "1": true, "False": false, "no": false, "OFF": false, "0": false})
	refuses(t, Bool, "neither", "", "maybe", "2")
}

func TestCountsAreDecimalAndMayHaveUnderscores(t *testing.T) {
	reads(t, Count, map[string]int{"0": 0, "100_000": 100000, "010": 10})
	refuses(t, Count, "not a whole number", "", "1.5", "1,000", "1e3", "0x10", "_1", "1__0", "10mb")
	refuses(t, Count, "negative", "-1")
	refuses(t, Count, "too large", "9223372036854775808")
}

func TestSizesHaveTheUnitsOfRedisAndKubernetes(t *testing.T) {
	reads(t, Bytes, map[string]int64{
		"4096": 4096, "256mb": 256 << 20, "256 MB": 256 << 20, "1GiB": 1 << 30, "512Mi": 512 << 20,
		"1.5gb": 3 << 29, ".5kb": 512, "1k": 1000, "2G": 2e9, "1_024kb": 1 << 20, "010mb": 10 << 20,
	})
	refuses(t, Bytes, "not a size", "", "mb", "1 parsec", "1,5gb", "50%", "1e9")
	refuses(t, Bytes, "negative", "-1mb")
	refuses(t, Bytes, "too large", "8388608tb")
}

func TestABareDurationIsSeconds(t *testing.T) {
	reads(t, Duration, map[string]time.Duration{
		"0": 0, "30": 30 * time.Second, "0.5": 500 * time.Millisecond, "30S": 30 * time.Second, "30 s": 30 * time.Second,
		"1M": time.Minute, "1m 30s": 90 * time.Second, "250ms": 250 * time.Millisecond, "3_600": time.Hour,
	})
	refuses(t, Duration, "not a duration", "", "5 mins", "s", "1 2", "1 2s", "1m30", "1:30")
	refuses(t, Duration, "negative", "-1", "-5s")
	refuses(t, Duration, "too large", "9999999999999")
}

func TestHostsAreNamesOrAddresses(t *testing.T) {
	reads(t, Host, map[string]string{"my_redis": "my_redis", "db.example.": "db.example.", "::1": "::1", "[::1]": "::1", "fe80::1%eth0": "fe80::1%eth0"})
	refuses(t, Host, "not a host", "", "a b", "host:1", "10.0.0.256", "6379", "[::1")
}

func TestRedisIsNamedInEveryUsualForm(t *testing.T) {
	reads(t, RedisURL, map[string]Redis{
		"db:7000":                      {Host: "db", Port: 7000},
		"db":                           {Host: "db"},
		"7000":                         {Port: 7000},
		":7000":                        {Port: 7000},
		"::1":                          {Host: "::1"},
		"[::1]:7000":                   {Host: "::1", Port: 7000},
		"tcp://10.0.0.5:6379":          {Host: "10.0.0.5", Port: 6379},
		"REDIS://db/":                  {Host: "db"},
		"redis://db:1/0":               {Host: "db", Port: 1},
		"redis://db?db=0":              {Host: "db"},
		"rediss://u:p@[::1]:1":         {Host: "::1", Port: 1, User: "u", Password: "p", TLS: true},
		"redis://:p@db":                {Host: "db", Password: "p"},
		"redis://p@db":                 {Host: "db", Password: "p"},
		"redis://u:@db":                {Host: "db", User: "u"},
		"redis://u%3Av:a%40b%25+@db":   {Host: "db", User: "u:v", Password: "a@b%+"},
		"redis://u:a/b#c?d@e:f@db:1/0": {Host: "db", Port: 1, User: "u", Password: "a/b#c?d@e:f"},
		"rediss://u:p@":                {User: "u", Password: "p", TLS: true},
		"/run/r.sock":                  {Socket: "/run/r.sock"},
		"unix:/run/r.sock":             {Socket: "/run/r.sock"},
		"unix:///run/a@b.sock?db=0":    {Socket: "/run/a@b.sock"},
		"unix://u:p@/run/r.sock":       {Socket: "/run/r.sock", User: "u", Password: "p"},
	})
}

func TestABadRedisURLIsRefusedWithoutBeingRepeated(t *testing.T) {
	refuses(t, RedisURL, "each client selects its own", "redis://:hunter@db/1", "redis://db/10", "unix:///r.sock?db=2")
	refuses(t, RedisURL, "scheme", "http://u:hunter@db", "hunter://db")
	refuses(t, RedisURL, "%25", "redis://:hunter%@db")
	refuses(t, RedisURL, "options", "redis://db?password=hunter", "redis://db?db=0&password=hunter")
	refuses(t, RedisURL, "port", "redis://u:hunter", "db:0", "db:65536", "db:", "db:6379,password=hunter")
	refuses(t, RedisURL, "not a database", "redis://db/hunter")
	refuses(t, RedisURL, "socket is missing", "unix://")
}

func TestAPasswordFileIsReadAsEditorsSaveIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "password")
	parse := func(content string) (string, error) {
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		return PasswordFile(path)
	}
	reads(t, parse, map[string]string{
		"a é": "a é", "a é\n": "a é", "\uFEFFa é \r\n\r\n": "a é", `"a"`: `"a"`,
		"\xff\xfea\x00 \x00\xe9\x00\r\x00\n\x00": "a é",
		"\xfe\xff\x00a\x00 \x00\xe9":             "a é",
	})
	refuses(t, parse, "empty", "", "\uFEFF\r\n")
	refuses(t, parse, "more than one line", "user\nhunter\n")
	refuses(t, parse, "not UTF-8", "hunter\xe9", "h\x00u\x00")
	refuses(t, parse, "too large", strings.Repeat("x", maxPasswordFile+1))
}
