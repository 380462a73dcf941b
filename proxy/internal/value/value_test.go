package value

import (
	"io/fs"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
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
		`["a:*", "b,c"]`:        {"a:*", "b,c"},
		`['a:*', 'b[1,2]']`:     {"a:*", "b[1,2]"},
		"[a:*, b:*]":            {"a:*", "b:*"},
		"- a:*\n- b:*":          {"a:*", "b:*"},
		"[]":                    {},
		"[::1]":                 {"[::1]"},
		"[a-z]":                 {"[a-z]"},
		"[a-c]:*:[0,1]":         {"[a-c]:*:[0,1]"},
		"null":                  {"null"},
	} {
		assert.Equal(t, want, List(text), "%q", text)
	}
}

func TestSwitchesAreReadInAnyLetterCase(t *testing.T) {
	reads(t, Bool, map[string]bool{"TRUE": true, "Yes": true, "on": true, "1": true, "False": false, "no": false, "OFF": false, "0": false})
	refuses(t, Bool, "neither", "", "maybe", "2")
}

func TestASocketsModeIsOctal(t *testing.T) {
	reads(t, SocketMode, map[string]fs.FileMode{"0": 0, "660": 0o660, "0777": 0o777, "0o600": 0o600})
	refuses(t, SocketMode, "not an octal mode", "", "rw-rw----", "438", "1777")
	refuses(t, SocketMode, "owner", "432", "511")
}

func TestCountsMayBeGroupedOrShortened(t *testing.T) {
	reads(t, Count, map[string]int{
		"0": 0, "010": 10, "100_000": 1e5, "100,000": 1e5, "100 000": 1e5, "100\u202f000": 1e5, "100'000": 1e5, "1,00,000": 1e5,
		"100k": 1e5, "100 K": 1e5, "1.5M": 15e5, "2 million": 2e6, "1e+06": 1e6, "1000.0": 1000,
	})
	refuses(t, Count, "not a whole number", "", "1.5", "1.0001k", "0x10", "_1", "1__0", "10mb", "1 2", "0,100")
	refuses(t, Count, "a comma can only mark thousands", "1,5k", "10,00")
	refuses(t, Count, "could mark thousands", "100.000", "1.000.000")
	refuses(t, Port, "not a port", "6k", "6,379")
	refuses(t, Count, "negative", "-1")
	refuses(t, Count, "too large", "9223372036854775808")
}

func TestSizesHaveTheUnitsOfRedisAndKubernetes(t *testing.T) {
	reads(t, Bytes, map[string]int64{
		"4096": 4096, "256mb": 256 << 20, "256 MB": 256 << 20, "1GiB": 1 << 30, "512Mi": 512 << 20,
		"1.5gb": 3 << 29, ".5kb": 512, "1k": 1000, "2G": 2e9, "1_024kb": 1 << 20, "010mb": 10 << 20,
		"2 gigs": 2 << 30, "512 megabytes": 512 << 20, "1,024 MB": 1 << 30, "1e9": 1e9, "2.68435456e+08": 256 << 20, "100 bytes": 100,
	})
	refuses(t, Bytes, "not a size", "", "mb", "1 parsec", "1,5gb", "50%", "1e999")
	refuses(t, Bytes, "negative", "-1mb")
	refuses(t, Bytes, "too large", "8388608tb")
}

func TestABareDurationIsSeconds(t *testing.T) {
	reads(t, Duration, map[string]time.Duration{
		"0": 0, "30": 30 * time.Second, "0.5": 500 * time.Millisecond, "30S": 30 * time.Second, "30 s": 30 * time.Second,
		"1M": time.Minute, "1m 30s": 90 * time.Second, "250ms": 250 * time.Millisecond, "3_600": time.Hour,
		"5 min": 5 * time.Minute, "5 Mins": 5 * time.Minute, "30 sec": 30 * time.Second, "30secs.": 30 * time.Second, "1d": 24 * time.Hour, "1.5 days": 36 * time.Hour,
		"1 week": 168 * time.Hour, "2 hrs": 2 * time.Hour, "1 hour, 30 minutes": 90 * time.Minute, "1 hour and 1 second": 3601 * time.Second, "1m.5s": 60500 * time.Millisecond,
		"100 msec": 100 * time.Millisecond, "10µs": 10 * time.Microsecond, "1,500 ms": 1500 * time.Millisecond, "86,400": 24 * time.Hour,
		"PT5M": 5 * time.Minute, "P1DT1H": 25 * time.Hour, "00:05:30": 330 * time.Second,
	})
	refuses(t, Duration, "not a duration", "", "soon", "s", "1 2", "1 2s", "1m30", "1:30", "1 month", "1y", "p", "P1M", "1,5h")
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
		"redis://p@db":                 {Host: "db", Password: "p", LoneWord: true},
		"redis://u:@db":                {Host: "db", User: "u"},
		"redis://u%3Av:a%40b%25+@db":   {Host: "db", User: "u:v", Password: "a@b%+"},
		"redis://u:a/b#c?d@e:f@db:1/0": {Host: "db", Port: 1, User: "u", Password: "a/b#c?d@e:f"},
		"rediss://u:p@":                {User: "u", Password: "p", TLS: true},
		"valkey://db?family=0":         {Host: "db"},
		"valkeys://db/0?protocol=3&ssl_cert_reqs=required":            {Host: "db", TLS: true},
		"redis://db?username=u&password=a%26b":                        {Host: "db", User: "u", Password: "a&b"},
		"redis+socket:///run/r.sock?virtual_host=0":                   {Socket: "/run/r.sock"},
		"db:1,password=x,ssl=false":                                   {Host: "db", Port: 1, Password: "x"},
		"db, user=u, password=a@b://%=, ssl=True, abortConnect=False": {Host: "db", User: "u", Password: "a@b://%=", TLS: true},
		"/run/r.sock":               {Socket: "/run/r.sock"},
		"unix:/run/r.sock":          {Socket: "/run/r.sock"},
		"unix:///run/a@b.sock?db=0": {Socket: "/run/a@b.sock"},
		"unix://u:p@/run/r.sock":    {Socket: "/run/r.sock", User: "u", Password: "p"},
	})
}

func TestABadRedisURLIsRefusedWithoutBeingRepeated(t *testing.T) {
	refuses(t, RedisURL, "each client selects its own", "redis://:hunter@db/1", "redis://db/10", "unix:///r.sock?db=2", "db,defaultDatabase=1")
	refuses(t, RedisURL, "scheme", "http://u:hunter@db", "hunter://db")
	refuses(t, RedisURL, "%25", "redis://:hunter%@db")
	refuses(t, RedisURL, "option 2 after the address", "redis://db?db=0&skip_verify=hunter", "db:6379,password=a,hunter")
	refuses(t, RedisURL, "always verified", "rediss://:hunter@db?ssl_cert_reqs=none")
	refuses(t, RedisURL, "port", "redis://u:hunter", "db:0", "db:65536", "db:", "db:0,password=hunter")
	refuses(t, RedisURL, "not a database", "redis://db/hunter")
	refuses(t, RedisURL, "socket is missing", "unix://")
}
