package session

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/client"
	"github.com/nearcache/nearcache/proxy/internal/sock"
)

// Serve gives each client of l a session, until l is closed. With a config, they speak TLS.
//
// redcon accepts each client and reads its first command. The connection is then detached, because
// redcon's loop copies every command and keeps 12 KB for every client; from there on the session calls
// redcon's zero-copy parser itself.
func (h *Host) Serve(l net.Listener, config *tls.Config) {
	sessionOf := func(conn redcon.Conn) *session { return conn.NetConn().(*guarded).session } //nolint:forcetypeassert // Accept made it
	_ = redcon.Serve(&listener{Listener: l, host: h, tls: config},
		func(conn redcon.Conn, cmd redcon.Command) {
			sessionOf(conn).first = cmd.Raw
			conn.Detach()
		},
		nil,
		func(conn redcon.Conn, _ error) { go sessionOf(conn).serve() },
	) // it returns nil once the listener is closed, and not before
}

// listener gives each client a session, and shows redcon only what the session's guard has passed.
type listener struct {
	net.Listener
	host   *Host
	tls    *tls.Config
	warned time.Time
}

// acceptPause keeps a process that is out of file descriptors from spinning, as redcon would.
const acceptPause = 50 * time.Millisecond

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if err != nil {
			if time.Since(l.warned) > time.Minute {
				l.warned = time.Now()
				l.host.Logger.Warn("cannot accept clients; if files are short, raise ulimit -n or lower --max-clients", "error", err)
			}
			time.Sleep(acceptPause)
			continue
		}
		if socket, err := sock.New(conn); err == nil {
			s := l.host.newSession(client.New(socket, l.tls, &l.host.Limits))
			if l.host.clients.enter(s, l.host.Settings.Load().MaxClients) {
				s.joinLookout()
				return &guarded{Conn: conn, session: s}, nil
			}
		}
		_ = conn.Close()
	}
}

// guarded is a client as redcon sees it: one whole, checked command, or the end.
type guarded struct {
	net.Conn
	session *session
	rest    []byte
}

func (g *guarded) Read(p []byte) (n int, err error) {
	s := g.session
	defer func() {
		if cause := recover(); cause != nil {
			s.panicked(fmt.Sprint(cause))
			n, err = 0, io.EOF
		}
	}()
	for len(g.rest) == 0 {
		g.rest = s.next()
		if g.rest == nil && (s.ending || !s.receive()) {
			s.ending = true
			return 0, io.EOF
		}
		if len(g.rest) >= largeCommand { // redcon would copy it twice more, so the session parses it
			s.first, g.rest = g.rest, nil
			return 0, io.EOF
		}
	}
	n = copy(p, g.rest)
	g.rest = g.rest[n:]
	return n, nil
}

// Close leaves the connection to the session, which may still owe replies.
func (g *guarded) Close() error { return nil }
