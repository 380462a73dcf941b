package testkit

// A reply that has not come may be held back, or merely late. What is here tells the two apart.

import (
	"bufio"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// glance is how long a silence is watched before it is proven. It lets short timers of the proxy run out.
const glance = 50 * time.Millisecond

// witness is a request that no gate holds.
const witness = "ECHO testkit-witness\r\n"

var threadActivity = regexp.MustCompile(`(?m)^(State|\w+_ctxt_switches):.*`)

// WaitAsleep waits until a process has done all that it can with what it has been sent: none of its
// threads runs, or waits for a core. Only Linux tells that; elsewhere this is a short pause.
func WaitAsleep(t testing.TB, pid int) {
	t.Helper()
	if runtime.GOOS != "linux" {
		time.Sleep(glance)
		return
	}
	Eventually(t, "process "+strconv.Itoa(pid)+" has nothing to do", func() bool {
		// Threads are read one by one. If two readings agree, all were asleep between them.
		first, asleep := readThreads(pid)
		second, _ := readThreads(pid)
		return asleep && first == second
	})
}

// readThreads returns a text that changes whenever a thread of the process has run.
func readThreads(pid int) (activity string, asleep bool) {
	files, _ := filepath.Glob("/proc/" + strconv.Itoa(pid) + "/task/*/status")
	for _, file := range files {
		status, _ := os.ReadFile(file) // The thread may have ended.
		activity += strings.Join(threadActivity.FindAllString(string(status), -1), "\n")
	}
	return activity, !strings.Contains(activity, "(running)") && !strings.Contains(activity, "(disk sleep)")
}

// WaitInside waits until a goroutine of this process is inside all of these functions at once.
func WaitInside(t testing.TB, functions ...string) {
	t.Helper()
	buf := make([]byte, MB)
	Eventually(t, "a goroutine is inside "+strings.Join(functions, " and "), func() bool {
		stacks := strings.Split(string(buf[:runtime.Stack(buf, true)]), "\n\n")
		return slices.ContainsFunc(stacks, func(stack string) bool {
			return !slices.ContainsFunc(functions, func(name string) bool { return !strings.Contains(stack, name) })
		})
	})
}

// Unanswered reports whether a proxy has done all that it can by itself, and has sent its client nothing.
func (c *Client) Unanswered() bool {
	c.t.Helper()
	if !c.Silent(glance) {
		return false
	}
	WaitAsleep(c.t, c.proxyPid())
	return c.Silent(0)
}

// Delays reports whether a client of a proxy has no reply though nothing is on its way, except behind gates.
func (g *Gate) Delays(c *Client) bool {
	c.t.Helper()
	if !c.Silent(glance) {
		return false
	}
	g.relay.Settle(c.proxyPid())
	return c.Silent(0)
}

func (c *Client) proxyPid() int {
	c.t.Helper()
	if c.ProxyPid == 0 {
		c.t.Fatal("the client's proxy is not known; use Proxy.Dial, or set ProxyPid")
	}
	return c.ProxyPid
}

// Settle waits until a proxy and Redis have exchanged all that the gates let through. The proof is a
// later request that goes to Redis and back while nothing else moves. It costs Redis a connection.
func (r *Relay) Settle(proxyPid int) {
	r.t.Helper()
	Eventually(r.t, "nothing moves through the relay", func() bool {
		before := r.moves.Load()
		WaitAsleep(r.t, proxyPid)
		r.sendWitness()
		WaitAsleep(r.t, proxyPid)
		return r.moves.Load() == before
	})
}

// sendWitness returns at any answer, be it an error or the end of the connection.
func (r *Relay) sendWitness() {
	conn, err := net.DialTimeout("tcp", r.Addr, Patience)
	if err != nil {
		return
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(Patience))
	_, _ = io.WriteString(conn, witness)
	_, _ = ReadReply(bufio.NewReader(conn))
}
