package backend

import (
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// recorder owns a pipe to a fake, without a node. It notes what it is told, in order.
type recorder struct {
	dial   chan struct{} // connect waits for it
	events chan string
}

func startPipe(t *testing.T, timeout time.Duration) (*Pipe, *recorder) {
	t.Helper()
	owner := &recorder{dial: make(chan struct{}), events: make(chan string, 16)}
	p := newPipe(pipeOptions{addr: "fake:1", timeout: timeout, shared: true}, owner)
	go p.run()
	t.Cleanup(func() {
		p.Close()
		<-p.Closed()
	})
	return p, owner
}

func (o *recorder) connect() (*Conn, error) {
	<-o.dial
	ours, theirs := net.Pipe()
	go serveFake(theirs, answers(nil))
	return &Conn{sock: ours}, nil
}

func (o *recorder) beforeWrite(flush []*Request) []*Request {
	o.events <- "flush of " + string(rune('0'+len(flush)))
	return flush
}

func (o *recorder) take(frame []byte, _ *Request) bool {
	if frame[0] == '>' {
		o.events <- "push"
	}
	return frame[0] == '>'
}

func (o *recorder) answered(r *Request, _ clock.Time) {
	o.events <- string(r.Reply(0))
	r.handBack()
}

func (o *recorder) ended(e ending) {
	e.conn.Interrupt()
	o.events <- "ended"
}

func TestAPipeTellsItsOwnerOfRepliesAndPushesInRedissOrder(t *testing.T) {
	p, owner := startPipe(t, time.Hour)
	done := make(chan *Request, 3)
	p.Submit(&Request{Commands: echo(":1\r\n>0\r\n"), Count: 1}, done)
	p.Submit(&Request{Commands: echo(":2\r\n"), Count: 1}, done)
	p.Submit(&Request{Commands: echo(hangUp), Count: 1}, done)
	close(owner.dial)

	for _, want := range []string{"flush of 3", ":1\r\n", "push", ":2\r\n", "ended"} {
		assert.Equal(t, want, <-owner.events)
	}
	require.NoError(t, (<-done).Err)
	require.NoError(t, (<-done).Err)
	assert.Equal(t, Lost, FailureOf((<-done).Err))
}

func TestAPipeThatIsOwedAReplyTimesOut(t *testing.T) {
	p, owner := startPipe(t, 50*time.Millisecond)
	close(owner.dial)
	r := p.Do(echo(":1\r\n"), 2)
	assert.Equal(t, Silent, FailureOf(r.Err))
	assert.True(t, r.Written)
	assert.False(t, p.Open())
}
