package operations_test

import (
	"crypto/tls"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestHTTPReadersCountAsClientsButProbesDoNot(t *testing.T) {
	t.Parallel()
	proxy := testkit.StartHTTPProxy(t, testkit.StartRedis(t).Addr, "--max-clients", "2")
	client, reader, probe := proxy.Dial(), proxy.HTTP(), proxy.HTTP()
	require.Equal(t, testkit.Pong, client.Do("PING"))
	require.Equal(t, http.StatusNotFound, reader.Get("/cache/k").Status)
	testkit.Eventually(t, "it is ready", func() bool { return probe.Get("/readyz").Status == http.StatusOK })

	assert.Equal(t, "503 TOO_MANY_CLIENTS", proxy.HTTP().Get("/cache/k").Outcome())
	assert.Equal(t, "-ERR max number of clients reached\r\n", proxy.Dial().ReadToEnd())
	for _, target := range []string{"/healthz", "/readyz", "/metrics", "/", "/status"} {
		assert.Equal(t, http.StatusOK, proxy.HTTP().Get(target).Status, target)
	}
	assert.Equal(t, 2, client.ProxyInfo().Int(t, "rejected_clients"))
	assert.Equal(t, http.StatusNotFound, reader.Get("/cache/k").Status)

	reader.Close()
	testkit.Eventually(t, "its place is free", func() bool { return proxy.HTTP().Get("/cache/k").Status == http.StatusNotFound })
}

func TestHTTPCutsOffSlowAndOversizedRequests(t *testing.T) {
	t.Parallel()
	_, proxy := startWithHTTP(t)
	silent, unfinished, kept := proxy.HTTP(), proxy.HTTP(), proxy.HTTP()
	unfinished.Write("GET /cache/k HTTP/1.1\r\nHost: localhost\r\n")
	kept.Get("/cache/k")

	assert.Equal(t, "431 REQUEST_TOO_LARGE", proxy.HTTP().Get("/cache/"+strings.Repeat("k", 80_000)).Outcome())
	assert.Equal(t, "431 REQUEST_TOO_LARGE", proxy.HTTP().Get("/cache/k", "Cookie: "+strings.Repeat("c", 80_000)).Outcome())
	for _, header := range []string{"Content-Length: 1000000000", "Content-Length: 5", "Transfer-Encoding: chunked"} {
		assert.Equal(t, "413 REQUEST_TOO_LARGE", proxy.HTTP().Get("/cache/k", header).Outcome(), header)
	}

	assert.Empty(t, silent.ReadToEnd())
	assert.Empty(t, unfinished.ReadToEnd())
	assert.Equal(t, http.StatusNotFound, kept.Get("/cache/k").Status, "a pause between requests is no slow request")
}

func TestHTTPOnLoopbackRefusesAForeignHost(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t)
	redis.Do("SET", "k", "v")
	_, port, err := net.SplitHostPort(proxy.HTTPAddr)
	require.NoError(t, err)
	ask := func(request string) string {
		c := proxy.HTTP()
		c.Write(request + "\r\n\r\n")
		return c.Response(http.MethodGet).Outcome()
	}

	for _, target := range []string{"/cache/k", "/?key=k", "/", "/status/hotkeys", "/metrics", "/healthz"} {
		assert.Equal(t, "403 FOREIGN_HOST", ask("GET "+target+" HTTP/1.1\r\nHost: example.com:"+port), target)
	}
	assert.Equal(t, "200 v", ask("GET /cache/k HTTP/1.1\r\nHost: localhost:"+port))
	assert.Equal(t, "200 ok\n", ask("GET /healthz HTTP/1.0"))
}

func TestHTTPUsesTheTLSSettingsOfTheRedisPort(t *testing.T) {
	t.Parallel()
	redis, ca := testkit.StartRedis(t), testkit.NewCA(t)
	redis.Do("SET", "k", "v")
	server := ca.Issue("127.0.0.1")
	proxy := testkit.StartHTTPProxy(t, redis.Addr, "--tls-cert", server.File, "--tls-key", server.KeyFile, "--tls-ca", ca.File)
	get := func(scheme string, show ...tls.Certificate) error {
		transport := &http.Transport{TLSClientConfig: ca.ClientConfig(show...), ForceAttemptHTTP2: true}
		defer transport.CloseIdleConnections()
		response, err := (&http.Client{Transport: transport, Timeout: testkit.Patience}).Get(scheme + "://" + proxy.HTTPAddr + "/cache/k")
		if err == nil {
			defer response.Body.Close()
			assert.Equal(t, http.StatusOK, response.StatusCode)
		}
		return err
	}
	assert.NoError(t, get("https", ca.Issue("127.0.0.1").Certificate))
	assert.Error(t, get("https"))
	assert.Error(t, get("http"))
}

func TestHTTPServesProfilesOnlyWithDebug(t *testing.T) {
	t.Parallel()
	_, plain := startWithHTTP(t)
	_, debug := startLockedWithHTTP(t)
	for _, target := range []string{"/debug/pprof/", "/debug/pprof/goroutine?debug=1", "/debug/pprof/profile?seconds=1"} {
		assert.Equal(t, http.StatusNotFound, plain.HTTP().Get(target).Status, target)
		assert.Equal(t, http.StatusOK, debug.HTTP().Get(target).Status, target)
	}
	assert.NotContains(t, debug.HTTP().Get("/debug/pprof/cmdline").Body, "sesame")
}

func TestHTTPFinishesAReadWhileDraining(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	redis.Do("SET", "k", "v")
	relay := testkit.StartRelay(t, redis.Addr)
	proxy := testkit.StartHTTPProxy(t, relay.Addr, "--shutdown-timeout", "30s", "--redis-timeout", "30s", "--lease", "30s")
	proxy.WaitTracking("on")
	gate := relay.Hold(testkit.FromRedis, testkit.Sent("GET", "k"))
	c := proxy.HTTP()
	c.Request(http.MethodGet, "/cache/k")
	gate.WaitCaught()

	proxy.Signal(syscall.SIGTERM)
	probe := &http.Client{Timeout: testkit.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	testkit.Eventually(t, "a readiness probe fails", func() bool {
		response, err := probe.Get("http://" + proxy.HTTPAddr + "/readyz")
		if err != nil {
			return true
		}
		defer response.Body.Close()
		return response.StatusCode == http.StatusServiceUnavailable
	})
	gate.Release()
	assert.Equal(t, "200 v", c.Response(http.MethodGet).Outcome())
	assert.Zero(t, proxy.ExitCode())
}
