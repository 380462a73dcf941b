package backend

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// hangUp, as an answer, closes the connection.
const hangUp = "hang up"

// fakeNode returns a node whose connections are pipes. answer gives the bytes that follow a command, which
// is a line of words. ECHO x is always answered with x as it is, and a command without an answer with OK.
func fakeNode(t *testing.T, answer func(line string) string) *Node {
	t.Helper()
	entries, err := cache.New(settings.Only(settings.Changeable{MaxMemory: 1}))
	require.NoError(t, err)
	n := NewNode("fake:1", Options{
		Timeout: time.Hour, Lease: time.Hour, Cache: entries, Logger: slog.New(slog.DiscardHandler),
		Dial: func(context.Context, string) (net.Conn, error) {
			ours, theirs := net.Pipe()
			go serveFake(theirs, answer)
			return ours, nil
		},
	})
	t.Cleanup(func() { n.Retire()(t.Context()) })
	<-n.Tried()
	return n
}

func serveFake(conn net.Conn, answer func(string) string) {
	replies := make(chan string, 1024) // a pipe has no buffer of its own
	defer close(replies)
	go func() {
		for reply := range replies {
			if reply == hangUp {
				break
			}
			_, _ = io.WriteString(conn, reply)
		}
		_ = conn.Close()
	}()
	for in := bufio.NewReader(conn); ; {
		command, err := testkit.ReadReply(in)
		if err != nil {
			return
		}
		line := strings.Join(command.Texts(), " ")
		reply, echoed := strings.CutPrefix(line, "ECHO ")
		if !echoed {
			reply = cmp.Or(answer(line), "+OK\r\n")
		}
		replies <- reply
	}
}

// answers is an answer function that looks the whole line up.
func answers(byLine map[string]string) func(string) string {
	return func(line string) string { return byLine[line] }
}

// echo returns commands that the fake answers with these bytes.
func echo(replies ...string) (commands []byte) {
	for _, reply := range replies {
		commands = resp.AppendCommand(commands, "ECHO", reply)
	}
	return commands
}
