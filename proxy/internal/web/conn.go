package web

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"runtime/debug"
	"strconv"
	"strings"
	"time"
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
	// lingerTimeout is how long a peer that is still sending gets to read why it was refused.
	lingerTimeout = 500 * time.Millisecond
	// maxRequestBytes limits the request line and the headers, and with them the key.
	maxRequestBytes = 64 << 10
)

// conn is one HTTP/1 connection.
//
// net/http parses the requests, but its Server is not used: the goroutine, context and header maps that it
// spends on each request add a third to the cost of a hit, which is then no cheaper than through webdis.
// Little is left to do without it, since no request has a body and every response has a known length.
type conn struct {
	server  *Server
	socket  net.Conn
	budget  io.LimitedReader // what the present request may still take from socket
	in      *bufio.Reader
	out     *bufio.Writer
	session session
}

func newConn(s *Server, socket net.Conn) *conn {
	c := &conn{server: s, socket: socket, out: bufio.NewWriter(socket), session: session{connect: s.opts.Connect}}
	c.budget.R = socket
	c.in = bufio.NewReader(&c.budget)
	return c
}

func (c *conn) serve() {
	defer c.socket.Close()
	defer func() {
		if cause := recover(); cause != nil {
			c.server.opts.Logger.Error("panic while serving an HTTP client", "cause", cause, "stack", string(debug.Stack()))
		}
	}()
	defer c.session.release()

	// Deadlines fail only on a closed socket, which the next read or write reports.
	_ = c.socket.SetWriteDeadline(time.Now().Add(requestTimeout)) // for the TLS handshake
	for patience := requestTimeout; c.await(patience) && c.exchange(); {
		patience = idleTimeout
	}
}

// await reports whether a request has begun to arrive in time.
func (c *conn) await(patience time.Duration) bool {
	c.budget.N = maxRequestBytes
	_ = c.socket.SetReadDeadline(time.Now().Add(patience))
	// In this order: either Shutdown is seen here, or its deadline replaces ours.
	if c.draining() {
		return false
	}
	_, err := c.in.Peek(1)
	return err == nil
}

// draining reports whether the server is shutting down and all that was received has been taken up.
func (c *conn) draining() bool { return c.server.stopping() && c.in.Buffered() == 0 }

// exchange answers one request, and reports whether another may follow.
func (c *conn) exchange() bool {
	_ = c.socket.SetReadDeadline(time.Now().Add(requestTimeout))
	r, err := http.ReadRequest(c.in)
	var refusal *response
	switch {
	case err != nil && c.budget.N <= 0:
		r, refusal = &http.Request{}, errTooLong
	case isCutShort(err):
		return false
	case err != nil || !isWellFormed(r):
		r, refusal = &http.Request{}, errMalformed
	default:
		refusal = c.server.screen(r)
	}
	if refusal != nil {
		// What follows may be a body, and must not be taken for a request.
		r.Close = true
		if c.send(r, *refusal) == nil {
			c.linger()
		}
		return false
	}

	answer := c.route(r)
	// HTTP/1.0 gets one request: there, http.ReadRequest hides a Transfer-Encoding, and so a body.
	r.Close = r.Close || r.ProtoMinor == 0 || c.draining()
	return c.send(r, answer) == nil && !r.Close
}

func isCutShort(err error) bool {
	_, failed := errors.AsType[*net.OpError](err)
	return failed || errors.Is(err, io.ErrUnexpectedEOF)
}

// isWellFormed makes the checks that http.ReadRequest leaves to its caller. A reverse proxy might read
// "Content-Length : 5" as a body where we saw none.
func isWellFormed(r *http.Request) bool {
	for name := range r.Header {
		if strings.Contains(name, " ") {
			return false
		}
	}
	return r.ProtoMajor == 1 && (r.ProtoMinor == 0 || r.Host != "")
}

// send writes a response. No browser may guess at its type, and no cache on the way may keep it, since
// Redis's invalidations do not reach them.
func (c *conn) send(r *http.Request, answer response) error {
	now := time.Now()
	head := append(c.out.AvailableBuffer(), "HTTP/1.1 "...)
	head = append(strconv.AppendInt(head, int64(answer.status), 10), ' ')
	head = append(head, http.StatusText(answer.status)...)
	head = now.UTC().AppendFormat(append(head, "\r\nDate: "...), http.TimeFormat)
	head = strconv.AppendInt(append(head, "\r\nContent-Length: "...), int64(len(answer.body)), 10)
	head = append(head, "\r\nX-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n"...)
	if r.Close {
		head = append(head, "Connection: close\r\n"...)
	}
	head = append(append(head, answer.header...), "\r\n"...)

	body := answer.body
	if r.Method == http.MethodHead {
		body = nil
	}
	// Each chunk has a deadline of its own: neither a slow Redis nor a large value counts against the reader.
	_ = c.socket.SetWriteDeadline(now.Add(writeTimeout))
	_, _ = c.out.Write(head) // a bufio.Writer keeps its first error for Flush
	for ; len(body) > writeChunk; body = body[writeChunk:] {
		_, _ = c.out.Write(body[:writeChunk])
		_ = c.socket.SetWriteDeadline(time.Now().Add(writeTimeout))
	}
	_, _ = c.out.Write(body)
	return c.out.Flush()
}

// linger reads on for a moment. Closing with unread bytes resets the connection, which can erase the
// response before the peer has read it.
func (c *conn) linger() {
	if half, ok := c.socket.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	_ = c.socket.SetReadDeadline(time.Now().Add(lingerTimeout))
	_, _ = io.Copy(io.Discard, c.socket)
}
