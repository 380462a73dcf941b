package faults_test

import (
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestAClientPastMaxClientsIsTurnedAwayAsRedisWould(t *testing.T) {
	t.Parallel()
	full := testkit.StartReference(t, "--maxclients", "1")
	occupyRedis(t, full)
	want := full.Dial().ReadToEnd()

	proxy := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--max-clients", "2")
	first, second := proxy.Dial(), proxy.Dial()
	require.Equal(t, testkit.Pong, first.Do("PING"))
	second.Do("SUBSCRIBE", "news")

	for range 3 {
		assert.Equal(t, want, proxy.Dial().ReadToEnd())
	}
	info := first.ProxyInfo()
	assert.Equal(t, 2, info.Int(t, "clients"))
	assert.Equal(t, 3, info.Int(t, "rejected_clients"))

	second.Close()
	testkit.Eventually(t, "a place is free", func() bool { return first.ProxyInfo().Int(t, "clients") == 1 })
	assert.Equal(t, testkit.Pong, proxy.Dial().Do("PING"))
}

func TestRunningOutOfFileDescriptorsNeitherSpinsNorExits(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux can lower the limit of a running process")
	}
	t.Parallel()
	const limit = 40
	proxy := testkit.StartProxy(t, testkit.StartRedis(t).Addr)
	early := proxy.Dial()
	early.OK("SET", "k", "v")
	output, err := exec.Command(testkit.Tool(t, "prlimit"),
		"--pid", strconv.Itoa(proxy.Pid()), "--nofile="+strconv.Itoa(limit)).CombinedOutput()
	require.NoError(t, err, "%s", output)

	crowd := make([]*testkit.Client, 2*limit)
	for i := range crowd {
		crowd[i] = proxy.Dial()
	}
	proxy.WaitForLog("too many open files")
	last := crowd[len(crowd)-1]
	last.Send("PING")

	before := processorTime(t, proxy.Pid())
	require.True(t, last.Silent(time.Second))
	assert.Less(t, processorTime(t, proxy.Pid())-before, 250*time.Millisecond)
	require.True(t, last.Unanswered())
	assert.Less(t, strings.Count(proxy.Logs(), "too many open files"), 30, "the log is flooded")
	assert.Equal(t, testkit.Bulk("v"), early.Do("GET", "k"))

	for _, c := range crowd[:len(crowd)-1] {
		c.Close()
	}
	last.Read() // An error, if no descriptor was free yet for checking it with Redis.
	testkit.Eventually(t, "a late client is served", func() bool { return last.Do("GET", "k") == testkit.Bulk("v") })
}

// processorTime returns how long a process has run so far, on Linux.
func processorTime(t *testing.T, pid int) time.Duration {
	t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	require.NoError(t, err)
	_, afterName, _ := strings.Cut(string(stat), ") ")
	var user, system time.Duration
	_, err = fmt.Sscan(strings.Join(strings.Fields(afterName)[11:13], " "), &user, &system)
	require.NoError(t, err)
	const tick = 10 * time.Millisecond
	return time.Duration(int64(user+system) * int64(tick))
}

func TestTheIdleTimeoutClosesOnlyClientsThatWaitForNothing(t *testing.T) {
	t.Parallel()
	const timeout = 1500 * time.Millisecond
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--idle-timeout", timeout.String())

	subscriber, blocked, active := proxy.Dial(), proxy.Dial(), proxy.Dial()
	subscriber.Do("SUBSCRIBE", "news")
	blocked.Send("BLPOP", "jobs", "0")
	start := time.Now()
	idle := map[string]*testkit.Client{}
	for _, last := range []string{"", "GET k", "MULTI", "BLPOP absent 0.01"} {
		idle[last] = proxy.Dial()
		if last != "" {
			idle[last].Pipeline(last)
		}
	}

	testkit.Eventually(t, "a client is closed", func() bool { return active.ProxyInfo().Int(t, "clients") < 3+len(idle) })
	assert.GreaterOrEqual(t, time.Since(start), timeout-100*time.Millisecond)
	testkit.Eventually(t, "the idle clients are closed", func() bool { return active.ProxyInfo().Int(t, "clients") <= 3 })
	for last, c := range idle {
		assert.Empty(t, c.ReadToEnd(), last)
	}

	assert.Equal(t, testkit.Int(1), redis.Do("PUBLISH", "news", "hello"))
	assert.Equal(t, []string{"message", "news", "hello"}, subscriber.Read().Texts())
	redis.Do("RPUSH", "jobs", "job")
	assert.Equal(t, []string{"jobs", "job"}, blocked.Read().Texts())
	assert.Equal(t, testkit.Pong, blocked.Do("PING"), "its idle time counts from the reply")
}

// A user without a password takes any, and each one is an identity.
func TestAClientThatKeepsChangingItsLoginCannotFillRedisWithLanes(t *testing.T) {
	t.Parallel()
	const logins, maxUnused = 400, 256
	redis := testkit.StartRedis(t)
	c := testkit.StartProxy(t, redis.Addr, "--ttl", "10m").Dial()
	for i := range logins {
		c.OK("AUTH", "default", strconv.Itoa(i))
		require.False(t, c.Do("GET", "k").IsError())
	}
	testkit.Eventually(t, "the surplus lanes are closed", func() bool {
		return redis.Info("clients").Int(t, "connected_clients") < maxUnused+10
	})
}

func TestLanesOfIdentitiesThatNoOneUsesAreClosed(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--ttl", "1s")
	proxy.WaitTracking("on")
	lanesOn := func(user string) (lanes []string) {
		for _, client := range redis.Clients() {
			if client["name"] == "nearcache-lane" && client["user"] == user {
				lanes = append(lanes, client["id"])
			}
		}
		return lanes
	}

	for _, user := range []string{"1", "2", "3"} {
		redis.Dial().OK("ACL", "SETUSER", user, "on", "nopass", "~*", "+@all")
	}
	stays := proxy.Dial()
	stays.Pipeline("AUTH 1 any", "SET k v")
	kept := lanesOn("1")
	require.NotEmpty(t, kept)
	for user, command := range map[string]string{"2": "SET k v", "3": "GET k"} {
		leaves := proxy.Dial()
		leaves.Pipeline("AUTH "+user+" any", command)
		require.NotEmpty(t, lanesOn(user))
		leaves.Close()
	}

	testkit.Eventually(t, "the unused lanes are closed", func() bool {
		time.Sleep(100 * time.Millisecond) // It takes ten seconds, and each look costs Redis two connections.
		return len(lanesOn("2"))+len(lanesOn("3")) == 0
	})
	assert.Equal(t, kept, lanesOn("1"))
	assert.Equal(t, []testkit.Reply{testkit.OK, testkit.Bulk("v")}, proxy.Dial().Pipeline("AUTH 2 any", "GET k"))
}

func TestClientsLeaveNoGoroutineAndNoConnectionBehind(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	observer := proxy.Dial()
	redis.Do("SET", "large", strings.Repeat("v", 64<<10))
	visitAndLeave := func(times int) testkit.Info {
		for range times {
			for _, lastWords := range []string{
				"", "GET k\r\n", "INCR n\r\n", "QUIT\r\n", "*2\r\n$3\r\nGET", "*x\r\n", "POST /\r\n",
				"EVAL 'return 1' 0\r\n", "MULTI\r\nINCR n\r\n", "WATCH k\r\n", "BLPOP absent 0\r\nPING\r\n",
				"SUBSCRIBE news\r\n", "CLIENT REPLY OFF\r\nPING\r\n", strings.Repeat("GET large\r\n", 100),
			} {
				c := proxy.Dial()
				require.Equal(t, testkit.Pong, c.Do("PING"))
				c.Write(lastWords)
				c.Close()
			}
		}
		var info testkit.Info
		testkit.Eventually(t, "the clients and their connections have gone", func() bool {
			info = observer.ProxyInfo()
			return info["clients"] == "1" && info.Sub("node0")["dedicated"] == "0" && redis.Info("clients")["blocked_clients"] == "0"
		})
		return info
	}

	// The first visits open the lanes, which stay.
	base := visitAndLeave(1).Int(t, "goroutines")
	visitAndLeave(15)
	testkit.Eventually(t, "the goroutines are back at their base", func() bool {
		return observer.ProxyInfo().Int(t, "goroutines") <= base
	})
}

func TestAClientThatLeavesWithALongPipelineBehindABlockedPopFreesItsPlace(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	c := proxy.Dial()
	c.Write("BLPOP jobs 0\r\n" + strings.Repeat("PING\r\n", 20_000))
	testkit.Eventually(t, "the client is blocked", func() bool { return redis.Info("clients")["blocked_clients"] == "1" })

	c.Close()
	testkit.Eventually(t, "only the asking client is left", func() bool { return proxy.Stat("clients") == 1 })
	assert.Equal(t, "0", redis.Info("clients")["blocked_clients"])
}

func TestAClientPastMaxClientsThatNeverShakesHandsIsClosed(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	cert := ca.Issue("127.0.0.1")
	proxy := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--max-clients", "1", "--tls-cert", cert.File, "--tls-key", cert.KeyFile)
	seated, err := tls.Dial("tcp", proxy.Addr, ca.ClientConfig())
	require.NoError(t, err)
	defer seated.Close()

	assert.Empty(t, proxy.Dial().ReadToEnd())
}
