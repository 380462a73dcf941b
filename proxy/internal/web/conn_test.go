package web

import (
	"context"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

const healthRequest = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"

func TestPipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	f := serve(t, Options{})
	direct := f.redis.Dial()
	// Together they are past the limit of one request.
	var requests strings.Builder
	for i := range 100 {
		direct.OK("SET", strconv.Itoa(i), strconv.Itoa(i))
		requests.WriteString("GET /cache/" + strconv.Itoa(i) + " HTTP/1.1\r\nHost: a\r\nCookie: " + strings.Repeat("c", 700) + "\r\n\r\n")
	}
	c := testkit.DialHTTP(t, f.addr)
	c.Write(requests.String())
	for i := range 100 {
		require.Equal(t, "200 "+strconv.Itoa(i), c.Response(http.MethodGet).Outcome())
	}
}

func TestNothingIsAnsweredAfterARequestThatEndsTheConnection(t *testing.T) {
	f := serve(t, Options{})
	length := strconv.Itoa(len(healthRequest))
	for head, status := range map[string]string{
		"GET /healthz HTTP/1.1\r\nHost: a\r\nConnection: close":                         "200",
		"GET /healthz HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked": "200",
		"POST /healthz HTTP/1.1\r\nHost: a\r\nContent-Length: " + length:                "405",
		"GET /healthz HTTP/1.1\r\nHost: a\r\nContent-Length: " + length:                 "413",
		"GET /healthz HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked":                "413",
		"GET /healthz HTTP/1.1\r\nHost: a\r\nContent-Length : " + length:                "400",
		"GET /healthz HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\nContent-Length: 5":    "400",
		"GET /healthz HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip":                   "400",
		"GET /healthz HTTP/1.1\r\nHost: a\r\nHost: b":                                   "400",
		"GET /healthz HTTP/1.1":               "400",
		"GET /cache/100% HTTP/1.1\r\nHost: a": "400",
		"PRI * HTTP/2.0":                      "400",
		"*1\r\n$4\r\nPING":                    "400",
	} {
		c := testkit.Dial(t, f.addr)
		c.Write(head + "\r\n\r\n" + healthRequest)
		all := c.ReadToEnd()
		assert.Regexp(t, `^HTTP/1.1 `+status+` (?s:.*)\r\nConnection: close\r\n`, all, head)
		assert.Equal(t, 1, strings.Count(all, "HTTP/1.1 "), head)
		c.Close()
	}
}

func TestOnlyThePagesOwnFilesAreServed(t *testing.T) {
	c := testkit.DialHTTP(t, serve(t, Options{}).addr)
	assert.Equal(t, "text/javascript; charset=utf-8", c.Get("/status/page.js").Header.Get("Content-Type"))
	assert.Contains(t, c.Get("/").Header.Get("Content-Security-Policy"), "default-src 'none'")
	for _, target := range []string{"/status/", "/status/.", "/status/../page.go"} {
		assert.Equal(t, "404 ROUTE_NOT_FOUND", c.Get(target).Outcome(), target)
	}
}

// exhaustedListener fails as one does without file descriptors, a few times.
type exhaustedListener struct {
	net.Listener
	calls atomic.Int64
}

func (l *exhaustedListener) Accept() (net.Conn, error) {
	if l.calls.Add(1) <= 3 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestServingOutlastsAFailingAccept(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s, served := New(Options{Stats: func() stats.Snapshot { return stats.Snapshot{} }}), make(chan error)
	go func() { served <- s.Serve(&exhaustedListener{Listener: listener}) }()
	assert.Equal(t, http.StatusOK, testkit.DialHTTP(t, listener.Addr().String()).Get("/healthz").Status)
	assert.NoError(t, s.Shutdown(context.Background()))
	assert.NoError(t, <-served)
}
