package freshness_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const joinScript = "return redis.call('GET', KEYS[1]) .. ARGV[1] .. redis.call('GET', KEYS[2])"

func TestAScriptThatIsVouchedForIsCachedUntilAKeyOrTheScriptChanges(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "FCALL_RO f 0")
	s := scene.New(t, "--cache-commands", "eval_ro,EVALSHA_RO,FCALL_RO")
	s.Direct.OK("MSET", "{k}a", "a", "{k}b", "b")
	load := func(body string) {
		library := "#!lua name=lib\nredis.register_function{function_name='f', flags={'no-writes'}, callback=function(KEYS, ARGV) " + body + " end}"
		require.False(t, s.Client.Do("FUNCTION", "LOAD", "REPLACE", library).IsError())
	}
	load(joinScript)
	sha := s.Client.Do("SCRIPT", "LOAD", joinScript).Text()
	call := func(name, what, argument string) []string { return []string{name, what, "2", "{k}a", "{k}b", argument} }
	for name, what := range map[string]string{"EVAL_RO": joinScript, "EVALSHA_RO": sha, "FCALL_RO": "f"} {
		s.Client.OK("SET", "{k}a", "a")
		assert.Equal(t, testkit.Bulk("a-b"), s.Warm(s.Client, call(name, what, "-")...))
		assert.Equal(t, testkit.Bulk("a+b"), s.Warm(s.Client, call(name, what, "+")...))
		s.Direct.OK("SET", "{k}a", "A")
		scene.UntilReply(t, s.Client, testkit.Bulk("A-b"), call(name, what, "-")...)
	}

	s.Warm(s.Client, call("EVALSHA_RO", sha, "-")...)
	s.Client.OK("SCRIPT", "FLUSH")
	assert.Contains(t, s.Client.Do(call("EVALSHA_RO", sha, "-")...), "NOSCRIPT")
	s.Warm(s.Client, call("FCALL_RO", "f", "-")...)
	load("return 'replaced'")
	assert.Equal(t, testkit.Bulk("replaced"), s.Client.Do(call("FCALL_RO", "f", "-")...))
	for range 3 {
		assert.False(t, s.Hits("EVAL_RO", "return 1", "0"), "nothing would end an entry without keys")
	}
}

func TestAReadOnlyScriptIsNotCachedByDefaultAndStopsNoHit(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "FCALL_RO f 0")
	s := scene.New(t)
	s.CacheOld("k")
	defer s.Relay.Hold(testkit.FromRedis, testkit.Link).Release() // no fence could end
	for range 3 {
		assert.False(t, s.Hits("EVAL_RO", "return redis.call('GET', KEYS[1])", "1", "k"))
		assert.True(t, s.Hits("GET", "k"))
	}
}

func TestScriptsThatDeclareTheirKeysStopNoHitOnOthers(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		s := scene.New(t, "--scripts-declare-keys", "--consistency", mode)
		s.CacheOld("page")
		s.CacheOld("declared")
		late := s.Relay.Hold(testkit.FromRedis, testkit.Link) // no fence could end
		s.Client.OK("EVAL", "return redis.call('SET', KEYS[1], 'new')", "1", "declared")
		assert.True(t, s.Hits("GET", "page"))
		assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "declared"))
		late.Release()
	}
}

func TestACommandThatCannotBeCachedIsRefusedByName(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	refusals := map[string]string{"set": "SET cannot be cached, because it writes", "KEYS": "KEYS cannot be cached, because it declares no keys",
		"EVAL": "EVAL cannot be cached, because it writes", "PFDEBUG": "PFDEBUG cannot be cached, because it writes"}
	for name, refusal := range refusals {
		proxy := testkit.LaunchProxy(t, nil, "--redis", redis.Addr, "--cache-commands", "GET,"+name)
		assert.NotZero(t, proxy.ExitCode())
		assert.Contains(t, proxy.Logs(), refusal)
	}
	proxy := testkit.StartProxy(t, redis.Addr, "--cache-commands", "NOT.LOADED")
	testkit.Eventually(t, "an unknown name is logged", func() bool { return strings.Contains(proxy.Logs(), "NOT.LOADED") })
}
