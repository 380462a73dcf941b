package backend

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestRightsAreReadAsRedisAppliesThem(t *testing.T) {
	redis := testkit.StartRedis(t)
	admin := redis.Dial()
	for _, rules := range []string{
		"+@all", "+@read", "+@all -@dangerous", "+@all -@slow", "+@all -@fast", "+@connection", "+@keyspace", "+client",
		"+client|caching +info +touch", "+@all -client -info -touch", "+@all -@connection +client|id", "+@admin", "+@write",
	} {
		admin.OK(strings.Fields("ACL SETUSER u reset on >secret ~* " + rules)...)
		user, c := []byte(admin.Do("ACL", "GETUSER", "u")), redis.Dial()
		c.OK("AUTH", "u", "secret")
		for command, right := range map[string][]string{"CLIENT CACHING yes": rightToOptIn, "INFO": rightToInfo, "TOUCH k": rightToTouch} {
			refused := resp.HasCode([]byte(c.Pipeline(command)[0]), "NOPERM")
			assert.Equal(t, !refused, mayTry(user, right), "%s with %s", command, rules)
		}
	}
	for keys, want := range map[string]bool{"allkeys": true, "~a*": false, "resetkeys": false} {
		admin.OK("ACL", "SETUSER", "u", "resetkeys", keys)
		assert.Equal(t, want, readsAllKeys([]byte(admin.Do("ACL", "GETUSER", "u"))), keys)
	}
}

func TestOnlyKnownServersAreTrustedToBroadcastToAnyone(t *testing.T) {
	for server, want := range map[string]bool{
		"redis 7.0.15": true, "redis 8.0.2": true, "valkey 8.1.1": true,
		"redis 7.4.99": false, "redis 8.8.1": false, "other 7.0.1": false, "redis 7": false, "redis ": false,
	} {
		name, version, _ := strings.Cut(server, " ")
		assert.Equal(t, want, broadcastsToAnyone(resp.Command("server", name, "version", version), hasNothing), server)
	}
}

func hasNothing([]byte) []byte { return []byte("*1\r\n_\r\n") }

func TestAServerIsNotTrustedForAVersionThatItsCommandsBelie(t *testing.T) {
	redis := testkit.StartRedis(t)
	ask := func(command []byte) []byte {
		var args []string
		for _, arg := range argsOf(command) {
			args = append(args, string(arg))
		}
		return []byte(redis.Do(args...))
	}
	hello := []byte(redis.Do("HELLO", "2"))
	assert.Equal(t, broadcastsToAnyone(hello, hasNothing), broadcastsToAnyone(hello, ask), "its own")
	assert.Equal(t, testkit.Before7(), broadcastsToAnyone(resp.Command("server", "redis", "version", "6.2.0"), ask))
	assert.False(t, broadcastsToAnyone(hello, func([]byte) []byte { return resp.Error("NOPERM") }) && !testkit.ServerIs("valkey-9"))
}
