package faults_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// The tests in this file keep a core busy, so they do not run beside others.

// bulkPatience is ample for work that is linear in the size of these requests, and far too short
// for work that is quadratic.
const bulkPatience = time.Minute

func startForBulk(t *testing.T) (*testkit.Redis, *testkit.Proxy, *testkit.Client) {
	t.Helper()
	testkit.Slow(t)
	redis := testkit.StartRedis(t)
	proxy := testkit.StartMeasuredProxy(t, redis.Addr, "--redis-timeout", bulkPatience.String())
	proxy.WaitTracking("on")
	c := proxy.Dial()
	c.Timeout = bulkPatience
	return redis, proxy, c
}

func TestAValueOf100MBPassesBothWaysAndIsLetGo(t *testing.T) {
	_, proxy, c := startForBulk(t)
	value := strings.Repeat("0123456\r\n*", 10*testkit.MB)

	c.OK("SET", "large", value)
	assert.True(t, c.Do("GET", "large").Text() == value, "the value came back changed")

	assert.Equal(t, testkit.Int(1), c.Do("DEL", "large"))
	testkit.Eventually(t, "no buffer keeps the value's size", func() bool { return proxy.Memory().Live < 50*testkit.MB })
}

func TestACommandOfAMillionArgumentsPasses(t *testing.T) {
	const count = 1_000_000
	_, _, c := startForBulk(t)
	words := make([]string, count)
	for i := range words {
		words[i] = strconv.Itoa(i)
	}

	assert.Equal(t, testkit.Int(count), c.Do(append([]string{"RPUSH", "list"}, words...)...))
	assert.True(t, string(c.Do("LRANGE", "list", "0", "-1")) == testkit.Encode(words...), "the list came back changed")
	// Here every argument is a key, which the proxy has to hold.
	assert.Equal(t, testkit.Int(1), c.Do(append([]string{"DEL", "list"}, words...)...))
}

func TestMemoryFollowsTheBytesReceivedAndNotADeclaredLength(t *testing.T) {
	_, proxy, _ := startForBulk(t)
	before := proxy.Memory()

	var clients []*testkit.Client
	for range 5 {
		for _, opening := range []string{"*2\r\n$4\r\nECHO\r\n$536870912\r\n", "*100000000\r\n$3\r\nDEL\r\n$100000\r\n"} {
			c := proxy.Dial()
			require.Equal(t, testkit.Pong, c.Do("PING"))
			c.Write(opening + strings.Repeat("x", 90_000))
			clients = append(clients, c)
		}
	}
	testkit.WaitAsleep(t, proxy.Pid()) // It has read all that was sent.
	for _, c := range clients {
		require.True(t, c.Silent(0))
	}
	assert.Less(t, proxy.Memory().Peak-before.Peak, 64*testkit.MB)
}

func TestSoakARequestIsRefusedPastAGigabyte(t *testing.T) {
	if testkit.Soak(t, 0) == 0 {
		t.Skip("takes gigabytes of memory; make soak runs it")
	}
	redis, proxy, c := startForBulk(t)
	megabyte := strings.Repeat("x", testkit.MB)

	sent := 0
	// A closed client's bytes are thrown away for a moment, so the writes need not fail.
	for err := c.TryWrite("*2002\r\n$5\r\nRPUSH\r\n$1\r\nk\r\n"); err == nil && sent < 1025; sent++ {
		err = c.TryWrite(string(testkit.Bulk(megabyte)))
	}
	assert.Greater(t, sent, 1000)
	assert.Contains(t, c.ReadToEnd(), "request is larger than 1 GB")
	assert.Zero(t, redis.Calls("rpush"))
	assert.Equal(t, testkit.Pong, proxy.Dial().Do("PING"))
}

func Test200000CommandsWrittenBeforeAnyReadAllSucceed(t *testing.T) {
	const pairs = 100_000
	_, _, c := startForBulk(t)
	// Requests and replies must each be more than the sockets can hold, or nothing could jam.
	key, value := strings.Repeat("k", 150), strings.Repeat("v", 200)
	c.OK("SET", key, value)

	c.Write(strings.Repeat(testkit.Encode("INCR", "n")+testkit.Encode("GET", key), pairs))
	for i := 1; i <= pairs; i++ {
		count, countErr := c.TryRead()
		read, readErr := c.TryRead()
		if count != testkit.Int(i) || read != testkit.Bulk(value) {
			require.FailNow(t, fmt.Sprintf("pair %d: %q (%v), %q (%v)", i, count, countErr, read, readErr))
		}
	}
}

func TestSoakASteadyPipelineRunsInFlatMemory(t *testing.T) {
	total := 128 * testkit.MB
	if testkit.Soak(t, 0) > 0 {
		total = 1024 * testkit.MB
	}
	key := strings.Repeat("k", 1000)
	write := testkit.Encode("SET", "k", strings.Repeat("v", 4000))

	for _, tc := range []struct {
		name, command string
		reply         testkit.Reply
		slowRedis     bool
	}{
		{name: "of hits", command: testkit.Encode("GET", key), reply: testkit.Nil},
		{name: "of writes", command: write, reply: testkit.OK},
		{name: "of writes to a slow Redis", command: write, reply: testkit.OK, slowRedis: true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			redis, proxy, c := startForBulk(t)
			before := proxy.Memory()
			// A piece ends in the middle of a command, so the proxy never finds its buffer empty.
			const perPiece = 64
			pieces := total / (perPiece * len(tc.command))
			head, tail := tc.command[:10], tc.command[10:]
			piece := strings.Repeat(tail+head, perPiece)

			var writer sync.WaitGroup
			defer writer.Wait()
			defer c.Close()
			writer.Go(func() {
				err := c.TryWrite(head)
				for i := 0; i < pieces && err == nil; i++ {
					err = c.TryWrite(piece)
				}
				assert.NoError(t, err)
			})
			sleeper := redis.Dial()
			for i := range pieces * perPiece {
				if tc.slowRedis && i%(pieces*perPiece/2) == 0 {
					sleeper.Send("DEBUG", "SLEEP", "1")
				}
				if reply, err := c.TryRead(); reply != tc.reply {
					require.FailNow(t, fmt.Sprintf("reply %d: %q (%v)", i, reply, err))
				}
			}
			writer.Wait()
			assert.Less(t, proxy.Memory().Peak-before.Peak, 64*testkit.MB)
		})
	}
}
