package backend

import (
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// Redis may read a PING along with the command before it, in a turn of its loop in which it has
// already answered a write. It then broadcasts that write after the PONG.
func TestAPingBehindAnotherCommandDoesNotProveBroadcasts(t *testing.T) {
	for _, broadcasts := range []bool{false, true} {
		pinged := make(chan struct{}, 8)
		var asked atomic.Bool
		n := fakeNode(t, func(line string) string {
			if line == "HELLO 2" {
				asked.Store(true)
			}
			if line == "PING" {
				pinged <- struct{}{}
				return "+PONG\r\n"
			}
			return ""
		})
		<-pinged // the handshake's
		link := n.tracker.Load()
		testkit.Eventually(t, "the link has learnt the role, and is idle", func() bool { return asked.Load() && link.oldest() == nil })
		if broadcasts {
			broadcastAPrefix(t, link)
		}

		// The fake is silent on this request. So it gets the PING's reply, and the last ECHO makes up for that.
		ahead := &Request{Commands: resp.Command("ECHO", ""), Count: 1}
		link.Submit(ahead, make(chan *Request, 1))
		testkit.Eventually(t, "the first request is written", func() bool { return link.oldest() != nil })
		since := clock.Now()
		fenced := make(chan struct{})
		go func() {
			link.fence(since)
			close(fenced)
		}()
		<-pinged
		link.Submit(&Request{Commands: echo("+PONG\r\n+OK\r\n"), Count: 1}, make(chan *Request, 1))
		<-fenced

		assert.GreaterOrEqual(t, link.source.Proven(), since)
		assert.Equal(t, broadcasts, len(pinged) == 1, "a second PING")
	}
}

func broadcastAPrefix(t *testing.T, link *tracker) {
	t.Helper()
	for range 100 {
		link.prefixes.Wish([]byte("user:1"))
	}
	link.prefixes.Review(clock.Now(), 0, 0, 0)
	link.prefixes.Confirm(clock.Now(), true)
	require.NotZero(t, link.prefixes.Len())
}
