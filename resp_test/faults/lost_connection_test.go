package faults_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const unknownOutcome = "outcome is unknown"

func TestAWriteWhoseReplyIsLostIsNotSentAgain(t *testing.T) {
	t.Parallel()
	for _, command := range [][]string{
		{"INCR", "n"}, {"SET", "k", "v"}, {"GETDEL", "k"}, {"GETEX", "k", "EX", "100"}, {"LPOP", "list"},
		{"PUBLISH", "news", "hello"}, {"EVAL", "return redis.call('INCR', 'n')", "0"},
	} {
		t.Run(command[0], func(t *testing.T) {
			t.Parallel()
			testkit.Needs(t, strings.Join(command, " "))
			redis, relay, proxy := scene.StartBehindRelay(t)
			c := proxy.Dial()
			gate := scene.SendAndHoldReply(t, redis, relay, c, command...)

			relay.Cut(testkit.Sent(command...))
			gate.Release()
			reply := c.Read()
			assert.Contains(t, reply, proxyErrorPrefix)
			assert.Contains(t, reply, unknownOutcome)

			scene.AssertServiceResumes(t, c)
			assert.Equal(t, 1, relay.Count(testkit.All, command...))
		})
	}
}

func TestAReadWhoseReplyIsLostFailsOrIsAskedAgain(t *testing.T) {
	t.Parallel()
	redis, relay, proxy := scene.StartBehindRelay(t)
	redis.Do("SET", "k", "v")
	first, joiner := proxy.Dial(), proxy.Dial()
	require.Equal(t, testkit.Pong, joiner.Do("PING"))
	gate := scene.SendAndHoldReply(t, redis, relay, first, "GET", "k")
	joiner.Send("GET", "k")

	relay.Cut(testkit.Sent("GET", "k"))
	gate.Release()
	for _, c := range []*testkit.Client{first, joiner} {
		if reply := c.Read(); reply != testkit.Bulk("v") {
			assert.Contains(t, reply, proxyErrorPrefix)
		}
		scene.AssertServiceResumes(t, c)
		assert.Equal(t, testkit.Bulk("v"), c.Do("GET", "k"))
	}
}

func TestAReplyThatComesAfterTheTimeoutGoesToNoOne(t *testing.T) {
	t.Parallel()
	redis, relay, proxy := scene.StartBehindRelay(t, "--redis-timeout", outageTimeout.String())
	redis.Do("SET", "private", "late reply")
	c, other := proxy.Dial(), proxy.Dial()
	gate := scene.SendAndHoldReply(t, redis, relay, c, "GETSET", "private", "taken")

	assert.Contains(t, c.Read(), unknownOutcome)
	other.Send("ECHO", "mine")
	gate.Release()
	if reply := other.Read(); reply != testkit.Bulk("mine") {
		assert.Contains(t, reply, proxyErrorPrefix)
	}
	scene.AssertServiceResumes(t, c)
	assert.Equal(t, testkit.Bulk("again"), other.Do("ECHO", "again"))
	assert.Equal(t, 1, redis.Calls("getset"))
}

func TestRepliesToAClientThatHasLeftGoToNoOne(t *testing.T) {
	t.Parallel()
	redis, relay, proxy := scene.StartBehindRelay(t)
	leaver, other := proxy.Dial(), proxy.Dial()
	gate := scene.SendAndHoldReply(t, redis, relay, leaver, "ECHO", "the leaver's")

	leaver.Close()
	other.Send("ECHO", "the other's")
	newcomer := proxy.Dial()
	newcomer.Send("ECHO", "the newcomer's")
	gate.Release()
	assert.Equal(t, testkit.Bulk("the other's"), other.Read())
	assert.Equal(t, testkit.Bulk("the newcomer's"), newcomer.Read())
}

func TestAPipelineCutInTheMiddleGetsOneReplyForEachCommand(t *testing.T) {
	t.Parallel()
	const count, cutAt = 3000, "1500"
	redis, relay, proxy := scene.StartBehindRelay(t)
	c := proxy.Dial()
	var pipeline strings.Builder
	for i := range count {
		pipeline.WriteString(testkit.Encode("HINCRBY", "runs", strconv.Itoa(i), strconv.Itoa(i)))
	}
	gate := relay.Hold(testkit.FromRedis, testkit.Sent("runs", cutAt))
	c.Write(pipeline.String())
	testkit.Eventually(t, "Redis is halfway", func() bool { return redis.Do("HEXISTS", "runs", cutAt) == testkit.Int(1) })
	relay.Cut(testkit.Sent("runs", cutAt))
	gate.Release()

	replies := make([]testkit.Reply, count)
	for i := range replies {
		replies[i] = c.Read()
	}
	scene.AssertServiceResumes(t, c)
	direct, unknown := redis.Dial(), 0
	for i, reply := range replies {
		once := testkit.Bulk(strconv.Itoa(i))
		switch stored := direct.Do("HGET", "runs", strconv.Itoa(i)); {
		case strings.Contains(string(reply), unknownOutcome):
			unknown++
			require.Contains(t, []testkit.Reply{testkit.Nil, once}, stored)
		case reply.IsError():
			require.Equal(t, testkit.Nil, stored, "command %d ran, but got %q", i, reply)
		default:
			require.Equal(t, testkit.Int(i), reply)
			require.Equal(t, once, stored)
		}
	}
	assert.NotZero(t, unknown)
}

func TestLosingADedicatedConnectionClosesItsClientAndNoOther(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"MULTI", "WATCH k", "SUBSCRIBE news", "MONITOR", "CLIENT TRACKING ON BCAST", "BLPOP jobs 0"} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			_, relay, proxy := scene.StartBehindRelay(t)
			c, other := proxy.Dial(), proxy.Dial()
			other.OK("SET", "k", "v")
			args := strings.Fields(command)
			c.Send(args...)
			if args[0] != "BLPOP" {
				require.False(t, c.Read().IsError())
			}
			if command == "MULTI" { // it takes no connection while it only reads
				c.Do("INCR", "queued")
			}

			testkit.Eventually(t, "the connection is cut", func() bool { return relay.Cut(testkit.Sent(args...)) == 1 })
			c.ReadToEnd()
			assert.Equal(t, testkit.Int(1), other.Do("INCR", "n"))
			assert.Equal(t, 1, relay.Count(testkit.All, args...))
		})
	}
}

func TestAnExecWhoseReplyIsLostIsNotSentAgain(t *testing.T) {
	t.Parallel()
	redis, relay, proxy := scene.StartBehindRelay(t)
	c, other := proxy.Dial(), proxy.Dial()
	require.Equal(t, testkit.Nil, other.Do("GET", "n"))
	c.Pipeline("MULTI", "INCR n")
	gate := scene.SendAndHoldReply(t, redis, relay, c, "EXEC")

	relay.Cut(testkit.Sent("EXEC"))
	gate.Release()
	if last := c.ReadToEnd(); last != "" {
		assert.Contains(t, last, unknownOutcome)
	}
	testkit.Eventually(t, "the write is seen", func() bool { return other.Do("GET", "n") == testkit.Bulk("1") })
	assert.Equal(t, 1, redis.Calls("exec"))
}
