// Package web serves everything that the proxy offers over HTTP: reads, metrics, health and the status page.
//
// It has no cache and no rights of its own. Each HTTP connection drives an in-process RESP client, so a
// read has the guarantees of a GET and Redis decides who may see what.
package web

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/stats"
)

const (
	// requestTimeout is how long a TLS handshake or a request may take to arrive.
	requestTimeout = 5 * time.Second
	// writeTimeout is how long a peer may take to accept one writeChunk of a response.
	writeTimeout = 30 * time.Second
	writeChunk   = 256 << 10
	// idleTimeout frees the place among the clients that a kept-alive connection takes.
	// It is longer than the usual minute of a scraper or a load balancer, so that they close first.
	idleTimeout = 75 * time.Second
	// maxRequestBytes limits the request line and the headers, and with them the key.
	maxRequestBytes = 64 << 10
	// cutOffGrace is how long Shutdown waits for the handlers whose connections it has cut.
	cutOffGrace = 100 * time.Millisecond
)

// Client is one in-process RESP2 client. It is not for concurrent use.
type Client interface {
	// Do returns the raw reply to a command, which is valid until the next Do.
	Do(args ...string) []byte
	Close()
}

// Options are what a Server needs from the proxy.
type Options struct {
	// Connect makes a client that has not logged in. It reports false past the limit on clients.
	Connect func() (c Client, ok bool)
	// Stats returns the proxy's present state.
	Stats func() stats.Snapshot
	// Loopback says that the listener is bound to loopback, so that only local names are valid as Host.
	Loopback bool
	// Debug serves pprof.
	Debug bool
	// Logger gets the logs. Nil means slog.Default.
	Logger *slog.Logger
}

// Server is the proxy's HTTP server.
type Server struct {
	opts   Options
	http   *http.Server
	routes map[string]http.HandlerFunc

	open     sync.WaitGroup // counts sessions
	mu       sync.Mutex     // guards sessions
	sessions map[net.Conn]*session
}

// New returns a Server that is ready to Serve.
func New(opts Options) *Server {
	if opts.Logger == nil {
		opts.Logger = slog.Default()
	}
	s := &Server{opts: opts, sessions: make(map[net.Conn]*session)}
	s.routes = s.fixedRoutes()

	// HTTP/2 would run a connection's requests at once, on its one Client.
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	s.http = &http.Server{
		Handler:                      http.HandlerFunc(s.route),
		Protocols:                    &protocols,
		DisableGeneralOptionsHandler: true,
		ReadTimeout:                  requestTimeout,
		WriteTimeout:                 writeTimeout,
		IdleTimeout:                  idleTimeout,
		MaxHeaderBytes:               maxRequestBytes,
		ConnContext:                  s.openSession,
		ConnState:                    s.closeSession,
		// Mostly failed TLS handshakes, with which any peer could flood the log.
		ErrorLog: slog.NewLogLogger(opts.Logger.Handler(), slog.LevelDebug),
	}
	s.http.RegisterOnShutdown(s.stopReading)
	return s
}

// Serve answers requests until Shutdown, and then returns nil.
func (s *Server) Serve(l net.Listener) error {
	if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Shutdown finishes the requests in progress and closes every connection and Client. When ctx ends first,
// it cuts the connections off and returns ctx's error; a Client that is inside Do is closed when Do returns.
func (s *Server) Shutdown(ctx context.Context) error {
	err := s.http.Shutdown(ctx)
	if err != nil {
		_ = s.http.Close() // its only errors are the listeners', which are closed already
	}
	closed := make(chan struct{})
	go func() {
		s.open.Wait()
		close(closed)
	}()
	select {
	case <-closed:
	case <-ctx.Done():
		select {
		case <-closed:
		case <-time.After(cutOffGrace):
		}
	}
	return err
}

// stopReading ends the connections that have sent nothing yet. Browsers open such spares, and net/http
// would let each hold up a shutdown for five seconds.
func (s *Server) stopReading() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for conn := range s.sessions {
		_ = conn.SetReadDeadline(time.Now()) // fails only if the connection is closed
	}
}

type sessionKey struct{}

func (s *Server) openSession(ctx context.Context, conn net.Conn) context.Context {
	ses := &session{connect: s.opts.Connect}
	s.open.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessions[conn] = ses
	return context.WithValue(ctx, sessionKey{}, ses)
}

// closeSession runs on the connection's own goroutine after its last handler, so it cannot meet a Do.
func (s *Server) closeSession(conn net.Conn, state http.ConnState) {
	if state != http.StateClosed {
		return
	}
	s.mu.Lock()
	ses := s.sessions[conn]
	delete(s.sessions, conn)
	s.mu.Unlock()
	ses.release()
	s.open.Done()
}

// ask runs a command as the user of a request. If that fails, it answers the request and returns nil.
func (s *Server) ask(w http.ResponseWriter, r *http.Request, args ...string) []byte {
	ses, _ := r.Context().Value(sessionKey{}).(*session)
	reply, refusal := ses.do(r, args)
	if refusal == nil {
		return reply
	}
	if refusal == errBackend {
		// The response gives no cause, since its reader may not have logged in.
		s.opts.Logger.Debug("an HTTP request failed", "command", args[0], "reply", string(reply))
	}
	refusal.send(w)
	return nil
}
