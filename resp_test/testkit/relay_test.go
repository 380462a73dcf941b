package testkit_test

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestAGateHoldsOnlyTheSelectedConnection(t *testing.T) {
	redis := testkit.StartRedis(t)
	relay := testkit.StartRelay(t, redis.Addr)
	held, free := testkit.Dial(t, relay.Addr), testkit.Dial(t, relay.Addr)
	gate := relay.Hold(testkit.FromRedis, testkit.Sent("INCR", "n"))

	held.Send("INCR", "n")
	gate.WaitCaught()
	assert.Equal(t, testkit.Bulk("1"), free.Do("GET", "n"))
	assert.True(t, held.Silent(0), "a later reply has passed, and this one with it")
	gate.Release()
	assert.Equal(t, testkit.Int(1), held.Read())
	assert.Equal(t, 1, relay.Count(testkit.All, "INCR", "n"))
}

func TestACutDropsWhatAGateHeld(t *testing.T) {
	redis := testkit.StartRedis(t)
	relay := testkit.StartRelay(t, redis.Addr)
	c := testkit.Dial(t, relay.Addr)
	gate := relay.Hold(testkit.ToRedis, testkit.All)

	c.Send("INCR", "n")
	gate.WaitCaught()
	assert.Equal(t, 1, relay.Cut(testkit.All))
	assert.Empty(t, c.ReadToEnd())
	assert.Zero(t, redis.Calls("incr"))
}

func TestRedisComesBackOnItsPort(t *testing.T) {
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	redis.Dial().OK("SET", "k", "v")
	assert.Equal(t, 1, redis.Calls("set"))
	redis.Restart()
	assert.Equal(t, testkit.Nil, redis.Do("GET", "k"))
}

func TestSettleWaitsForABusyProcessAndForWhatNoGateHolds(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells whether a process is asleep")
	}
	redis, busy := testkit.StartRedis(t), testkit.StartRedis(t)
	relay := testkit.StartRelay(t, redis.Addr)
	held, free, slow := testkit.Dial(t, relay.Addr), testkit.Dial(t, relay.Addr), busy.Dial()
	relay.Hold(testkit.FromRedis, testkit.Sent("INCR", "held"))
	slow.Do("PING")

	slow.Send("EVAL", "for i = 1, 2e7 do end", "0")
	held.Send("INCR", "held")
	free.Send("INCR", "free")
	relay.Settle(busy.Pid())
	assert.False(t, slow.Silent(0))
	assert.False(t, free.Silent(0))
	assert.True(t, held.Silent(0))
}
