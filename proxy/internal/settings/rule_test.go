package settings

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func withRules(t *testing.T, pairs ...Pair) *Snapshot {
	t.Helper()
	live := NewLive(Defaults())
	require.NoError(t, live.Set(pairs, slog.New(slog.DiscardHandler)))
	return live.Load()
}

func TestEveryDefaultIsValidAndEveryValueReadsBack(t *testing.T) {
	defaults := Defaults()
	for _, setting := range new(Snapshot).All() {
		if setting.Initial != "" {
			_, err := setting.Take(setting.Initial, setting.Name)
			require.NoError(t, err)
		}
		if text := defaults.Find(setting.Name).String(); setting.Is(Changes) {
			assert.Equal(t, defaults, *withRules(t, Pair{setting.Name, text}), setting.Name)
		}
	}
}

func TestTheFirstRuleThatMatchesWinsAndTheRestIsInherited(t *testing.T) {
	s := withRules(t, Pair{"serve-stale", "5m"},
		Pair{"cache-rule", "board:top ttl=1s"}, Pair{"cache-rule", "board:* consistency=ttl ttl=200ms, balance:* consistency=strict"})
	for key, want := range map[string]Policy{
		"board:top": {TTL: time.Second, ServeStale: 5 * time.Minute},
		"board:1":   {TTL: 200 * time.Millisecond, ServeStale: 5 * time.Minute, Consistency: Expiry, OutlastsWrites: true},
		"balance:1": {TTL: time.Minute, Consistency: Strict},
		"other":     {TTL: time.Minute, ServeStale: 5 * time.Minute},
	} {
		assert.Equal(t, want, s.PolicyOf([]byte(key)), key)
	}
	key := []byte("other")
	assert.Zero(t, testing.AllocsPerRun(10, func() { s.PolicyOf(key) }))
}

func TestRulesAreReadAsPeopleTypeThem(t *testing.T) {
	for typed, want := range map[string]string{
		"a:*  TTL = 200 ms\tconsistency=TTL": "a:* consistency=ttl ttl=200ms",
		`"a:*" serve_stale="5m"`:             "a:* serve-stale=5m",
		`'a:* --ttl=1s' # why`:               "a:* ttl=1s",
		"a:* consistency=ttl, ttl=1s":        "a:* consistency=ttl ttl=1s",
		"a:* ttl=1s; b:* ttl=0\nc ttl=2":     "a:* ttl=1s,b:* ttl=0s,c ttl=2s",
		`["a:* ttl=1s", "b=* ttl=1m"]`:       "a:* ttl=1s,b=* ttl=1m",
		`"a b:*" ttl=1s`:                     `a\ b:* ttl=1s`,
		`a\,[,;]* ttl=1s`:                    `a\,[,;]* ttl=1s`,
		"":                                   "",
	} {
		s := withRules(t, Pair{"cache-rule", typed})
		assert.Equal(t, want, s.Find("cache-rule").String(), typed)
		assert.Equal(t, s.Rules, withRules(t, Pair{"cache-rule", want}).Rules, typed)
	}
}

func TestABadRuleNamesItsFault(t *testing.T) {
	for typed, want := range map[string]string{
		"a:*":                                   "needs an option",
		"ttl=1s":                                "begins with a pattern",
		"a:* b:* ttl=1s":                        "one pattern",
		"a:* ttl 1s":                            "name=value",
		"a:* tll=1s":                            "tll: not one of the options",
		"a:* ttl=soon":                          "ttl: not a duration",
		"a:* ttl=1s ttl=2s":                     "twice",
		"a:* consistency=loose":                 "consistency: not a mode",
		"a:* consistency=strict serve-stale=1m": "never served stale",
	} {
		_, err := new(Snapshot).Find("cache-rule").Take(typed, "--cache-rule")
		assert.ErrorContains(t, err, want, typed)
	}
}
