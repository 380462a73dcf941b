package topologies_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// appender is a client that keeps appending rising numbers to lists of its own, and reads them back.
// What Redis holds afterwards shows whether a write was lost, doubled or overtaken.
type appender struct {
	t     *testing.T
	task  *testkit.Task
	lists []*appendedList
	clean atomic.Int64 // rounds in a row without an error
}

// appendedList is what became of one list. It may be read once its appender has stopped.
type appendedList struct {
	key      string
	acked    []int
	errors   []testkit.Reply
	misreads []string
}

// startAppender starts a client with one list for each hash tag.
func startAppender(t *testing.T, proxy *testkit.Proxy, name string, tags ...string) *appender {
	t.Helper()
	a, c := &appender{t: t}, proxy.Dial()
	for _, tag := range tags {
		a.lists = append(a.lists, &appendedList{key: "{" + tag + "}" + name})
	}
	a.task = testkit.StartTask(t, func(ctx context.Context, _ *slog.Logger) {
		// The pause leaves the servers their share of a small machine.
		for n := 0; ctx.Err() == nil && assert.NoError(t, a.round(c, n)); n += 2 {
			time.Sleep(2 * time.Millisecond)
		}
	})
	a.awaitRounds(5)
	return a
}

// round sends one pipeline. Each list's first read is of the round before, and so can be a hit.
func (a *appender) round(c *testkit.Client, n int) error {
	first, second := strconv.Itoa(n), strconv.Itoa(n+1)
	var request strings.Builder
	for _, l := range a.lists {
		request.WriteString(testkit.Encode("LINDEX", l.key, "-1") +
			testkit.Encode("RPUSH", l.key, first) + testkit.Encode("MSET", l.key+":x", first, l.key+":y", second) +
			testkit.Encode("RPUSH", l.key, second) + testkit.Encode("MGET", l.key+":x", l.key+":y") +
			testkit.Encode("LINDEX", l.key, "-1"))
	}
	if err := c.TryWrite(request.String()); err != nil {
		return err
	}
	clean := a.clean.Load() + 1
	for _, l := range a.lists {
		var replies [6]testkit.Reply
		for i := range replies {
			reply, err := c.TryRead()
			if err != nil {
				return err
			}
			if replies[i] = reply; reply.IsError() {
				l.errors, clean = append(l.errors, reply), 0
			}
		}
		for i, push := range []testkit.Reply{replies[1], replies[3]} {
			if !push.IsError() {
				l.acked = append(l.acked, n+i)
			}
		}
		if n > 0 && replies[0].Text() != strconv.Itoa(n-1) || replies[5].Text() != second ||
			!slices.Equal(replies[4].Texts(), []string{first, second}) {
			l.misreads = append(l.misreads, fmt.Sprintf("round %d: %q", n, replies))
		}
	}
	a.clean.Store(clean)
	return nil
}

// awaitRounds waits for so many more rounds in a row without an error.
func (a *appender) awaitRounds(rounds int64) {
	a.t.Helper()
	from := a.clean.Load()
	testkit.Eventually(a.t, "the load runs without errors", func() bool {
		now := a.clean.Load()
		from = min(from, now)
		return now >= from+rounds
	})
}

// stop ends the load after a last stretch without errors.
func (a *appender) stop() []*appendedList {
	a.t.Helper()
	a.awaitRounds(10)
	a.task.Stop()
	return a.lists
}

func (l *appendedList) storedOn(t *testing.T, node *testkit.Redis) []int {
	t.Helper()
	reply := node.Do("LRANGE", l.key, "0", "-1")
	require.False(t, reply.IsError(), "%s on %s: %q", l.key, node.Addr, reply)
	var numbers []int
	for _, text := range reply.Texts() {
		n, err := strconv.Atoi(text)
		require.NoError(t, err)
		numbers = append(numbers, n)
	}
	return numbers
}

// requireUndisturbed requires that the client noticed nothing, and that owner has exactly its writes.
func (l *appendedList) requireUndisturbed(t *testing.T, owner *testkit.Redis) {
	t.Helper()
	require.Empty(t, l.errors[:min(len(l.errors), 5)], "%s: the first of %d errors", l.key, len(l.errors))
	require.Empty(t, l.misreads[:min(len(l.misreads), 5)], "%s: the first of %d wrong reads", l.key, len(l.misreads))
	require.Equal(t, l.acked, l.storedOn(t, owner), l.key)
}

// requireRecovered requires that no write was doubled or overtaken and no redirect shown. It returns the
// acknowledged writes that owner lacks: at most one unbroken run, as a replica that lags loses, and not the last.
func (l *appendedList) requireRecovered(t *testing.T, owner *testkit.Redis) (lost []int) {
	t.Helper()
	for _, reply := range l.errors {
		require.Regexp(t, `^-(ERR nearcache: |CLUSTERDOWN |LOADING |READONLY )`, string(reply), l.key)
	}
	stored := l.storedOn(t, owner)
	require.IsIncreasing(t, stored, l.key)
	lost = slices.DeleteFunc(slices.Clone(l.acked), func(n int) bool {
		_, found := slices.BinarySearch(stored, n)
		return found
	})
	if len(lost) > 0 {
		from := slices.Index(l.acked, lost[0])
		require.Equal(t, l.acked[from:from+len(lost)], lost, "%s lost writes at more than one time", l.key)
		require.Less(t, from+len(lost), len(l.acked), "%s: the last writes did not reach %s", l.key, owner.Addr)
	}
	return lost
}
