package operations_test

import (
	"crypto/tls"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// pingOverTLS returns nil if a new connection is served.
func pingOverTLS(t *testing.T, addr string, config *tls.Config) error {
	t.Helper()
	conn, err := tls.Dial("tcp", addr, config)
	if err != nil {
		return err
	}
	defer conn.Close()
	reply, err := testkit.NewClient(t, conn).TryDo("PING")
	if err == nil {
		assert.Equal(t, testkit.Pong, reply)
	}
	return err
}

func TestBothPortsServeTLSAndNothingElse(t *testing.T) {
	t.Parallel()
	redis, ca := testkit.StartRedis(t), testkit.NewCA(t)
	cert := ca.Issue("127.0.0.1")
	// Saved by a Windows editor.
	certFile := scene.FileHolding(t, "\uFEFF"+strings.ReplaceAll(contentOf(t, cert.File), "\n", "\r\n"))
	flags := []string{"--tls-cert", certFile, "--tls-key", cert.KeyFile, "--http-port", strconv.Itoa(testkit.FreePort(t))}
	p := testkit.StartProxy(t, redis.Addr, flags...)
	assert.NoError(t, pingOverTLS(t, p.Addr, ca.ClientConfig()))
	_, err := p.Dial().TryDo("PING")
	assert.Error(t, err)

	redis.Do("SET", "k", "v")
	client := http.Client{Transport: &http.Transport{TLSClientConfig: ca.ClientConfig(), DisableKeepAlives: true}}
	response, err := client.Get("https://" + p.HTTPAddr + "/cache/k")
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	assert.Equal(t, "v", string(body))

	testkit.Eventually(t, "the health check passes", func() bool {
		code, _ := runToExit(t, nil, append(flags, "--health-check")...)
		return code == 0
	})
}

func TestRenewedCertificatesServeWithoutARestart(t *testing.T) {
	t.Parallel()
	oldCA, newCA := testkit.NewCA(t), testkit.NewCA(t)
	cert, renewed := oldCA.Issue("127.0.0.1"), newCA.Issue("127.0.0.1")
	p := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--tls-cert", cert.File, "--tls-key", cert.KeyFile)
	conn, err := tls.Dial("tcp", p.Addr, oldCA.ClientConfig())
	require.NoError(t, err)
	early := testkit.NewClient(t, conn)

	require.NoError(t, os.Rename(renewed.File, cert.File))
	assert.NoError(t, pingOverTLS(t, p.Addr, oldCA.ClientConfig()), "halfway through the renewal")
	p.WaitForLog("keeping the previous ones")

	require.NoError(t, os.Rename(renewed.KeyFile, cert.KeyFile))
	assert.NoError(t, pingOverTLS(t, p.Addr, newCA.ClientConfig()))
	assert.Equal(t, testkit.Pong, early.Do("PING"))
}

func TestWithACAOnlyItsClientsAreServed(t *testing.T) {
	t.Parallel()
	serverCA, clientCA, nextCA := testkit.NewCA(t), testkit.NewCA(t), testkit.NewCA(t)
	cert := serverCA.Issue("127.0.0.1")
	flags := []string{"--tls-cert", cert.File, "--tls-key", cert.KeyFile, "--tls-ca", clientCA.File, "--port", strconv.Itoa(testkit.FreePort(t))}
	p := testkit.StartProxy(t, testkit.StartRedis(t).Addr, flags...)
	member, stranger := serverCA.ClientConfig(clientCA.Issue("127.0.0.1").Certificate), serverCA.ClientConfig(nextCA.Issue("127.0.0.1").Certificate)
	member.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	assert.NoError(t, pingOverTLS(t, p.Addr, member))
	assert.Error(t, pingOverTLS(t, p.Addr, stranger))
	assert.Error(t, pingOverTLS(t, p.Addr, serverCA.ClientConfig()))

	code, output := runToExit(t, nil, append(flags, "--health-check")...)
	assert.Zero(t, code, output)
	assert.Contains(t, output, "whether Redis is reachable is unknown")

	require.NoError(t, os.Rename(nextCA.File, clientCA.File))
	assert.Error(t, pingOverTLS(t, p.Addr, member), "not even with the ticket of its earlier session")
	assert.NoError(t, pingOverTLS(t, p.Addr, stranger))
}

// startTLSRedis returns the URL of a Redis that demands a certificate from ca. It keeps its plain port for the test.
func startTLSRedis(t *testing.T, ca *testkit.CA, ip string) (*testkit.Redis, string) {
	t.Helper()
	cert, port := ca.Issue(ip), testkit.FreePort(t)
	redis := testkit.StartRedis(t, "--tls-port", strconv.Itoa(port),
		"--tls-cert-file", cert.File, "--tls-key-file", cert.KeyFile, "--tls-ca-cert-file", ca.File)
	return redis, "rediss://" + testkit.Loopback(port)
}

func TestRedisIsReachedOverTLSWithARenewableCertificate(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	redis, url := startTLSRedis(t, ca, "127.0.0.1")
	cert, renewed := testkit.NewCA(t).Issue("127.0.0.1"), ca.Issue("127.0.0.1")
	p := testkit.StartProxy(t, url, "--redis-tls-ca", ca.File, "--redis-tls-cert", cert.File, "--redis-tls-key", cert.KeyFile)
	c := p.Dial()
	assert.True(t, c.Do("PING").IsError(), "Redis does not trust the first certificate")

	require.NoError(t, os.Rename(renewed.File, cert.File))
	require.NoError(t, os.Rename(renewed.KeyFile, cert.KeyFile))
	testkit.Eventually(t, "Redis is reached", func() bool { return c.Do("SET", "k", "v") == testkit.OK })
	testkit.Eventually(t, "a read hits", func() bool { return c.Do("GET", "k") == testkit.Bulk("v") && p.Stat("hits") > 0 })
	redis.Do("SET", "k", "new")
	testkit.Eventually(t, "the direct write is seen", func() bool { return c.Do("GET", "k") == testkit.Bulk("new") })
}

func TestARedisThatCannotProveItsNameGetsNoCommand(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	cert := ca.Issue("127.0.0.1")
	for name, c := range map[string]struct {
		certifiedIP string
		flags       []string
	}{
		"an unknown authority": {"127.0.0.1", nil},
		"another host":         {"127.0.0.2", []string{"--redis-tls-ca", ca.File}},
	} {
		redis, url := startTLSRedis(t, ca, c.certifiedIP)
		p := testkit.StartProxy(t, url, append(c.flags, "--redis-tls-cert", cert.File, "--redis-tls-key", cert.KeyFile)...)
		assert.Regexp(t, "^-ERR nearcache: .*certificate", string(p.Dial().Do("SET", "k", "v")), name)
		assert.Equal(t, testkit.Nil, redis.Do("GET", "k"), name)
	}
}

func TestAMismatchInTLSTowardsRedisIsNamed(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	_, url := startTLSRedis(t, ca, "127.0.0.1")
	for want, flags := range map[string][]string{
		"use rediss://": {"--redis", strings.TrimPrefix(url, "rediss://")},
		"certificate":   {"--redis", url, "--redis-tls-ca", ca.File},
		// Redis waits for the end of a line, unless the handshake happens to hold one.
		"use redis://|does not look like a TLS handshake": {"--redis", "rediss://" + testkit.StartRedis(t).Addr, "--redis-timeout", "1s"},
	} {
		c, wanted := testkit.StartProxy(t, "", flags...).Dial(), regexp.MustCompile(want)
		testkit.Eventually(t, "the error says "+want, func() bool { return wanted.MatchString(c.Do("PING").Text()) })
	}
}
