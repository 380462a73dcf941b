package operations_test

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestAClusterIsFoundThroughAnySeedThatIsUp(t *testing.T) {
	t.Parallel()
	cluster, dead, hung := testkit.StartCluster(t, 2), testkit.Loopback(testkit.FreePort(t)), testkit.StartRedis(t)
	hung.Freeze()
	live := cluster.Nodes[1].Addr
	for _, seeds := range [][]string{{live, dead}, {dead, live}, {dead, live, hung.Addr}} {
		p := testkit.StartProxy(t, strings.Join(seeds, ","), "--redis-timeout", "1m")
		c := p.Dial()
		c.OK("SET", "a", "1")
		c.OK("SET", "b", "2")
		assert.Equal(t, "cluster", c.ProxyInfo()["topology"])
		assert.NotContains(t, c.ProxyInfo(), "node2", "the seeds that are no nodes are dropped")
	}
}

func TestWithoutAClusterOnlyTheLastAddressIsUsedEvenWhileItIsDown(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	first, last := testkit.StartRedis(t), testkit.NewRedis(t)
	p := testkit.StartProxy(t, first.Addr, "--redis", last.Addr)
	c := p.Dial()
	assert.Contains(t, c.Do("SET", "k", "v").Text(), "cannot reach Redis at "+last.Addr)
	last.Start()
	testkit.Eventually(t, "Redis is reached", func() bool { return c.Do("SET", "k", "v") == testkit.OK })
	assert.Equal(t, testkit.Bulk("v"), last.Do("GET", "k"))
	assert.Equal(t, testkit.Nil, first.Do("GET", "k"))
	p.WaitForLog("this is no Cluster")
}

// issueForName makes a certificate that has a host name and no IP address.
func issueForName(t *testing.T, ca *testkit.CA, name string) testkit.Cert {
	t.Helper()
	cert := ca.Issue("127.0.0.1")
	template := *cert.Leaf
	template.IPAddresses, template.DNSNames = nil, []string{name}
	der, err := x509.CreateCertificate(rand.Reader, &template, ca.Leaf, cert.Leaf.PublicKey, ca.PrivateKey)
	require.NoError(t, err)
	rewrite(t, cert.File, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	return cert
}

// startTLSCluster returns the TLS port of a Cluster of one node, which announces itself by IP address.
func startTLSCluster(t *testing.T, ca *testkit.CA, cert testkit.Cert) string {
	t.Helper()
	port := strconv.Itoa(testkit.FreePort(t))
	testkit.StartCluster(t, 1, "--tls-port", port, "--tls-cluster", "yes", "--cluster-announce-ip", "127.0.0.1", "--tls-auth-clients", "no",
		"--tls-cert-file", cert.File, "--tls-key-file", cert.KeyFile, "--tls-ca-cert-file", ca.File)
	return port
}

func TestANodeAnnouncedByIPAddressIsVerifiedAgainstTheNameThatWasGiven(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	port := startTLSCluster(t, ca, issueForName(t, ca, "localhost"))
	start := func(host string, flags ...string) *testkit.Client {
		return testkit.StartProxy(t, "rediss://"+host+":"+port, append(flags, "--redis-tls-ca", ca.File)...).Dial()
	}
	c := start("localhost")
	c.OK("SET", "k", "v")
	assert.Equal(t, "127.0.0.1:"+port, c.ProxyInfo().Sub("node0")["addr"])

	assert.Contains(t, start("127.0.0.1").Do("GET", "k").Text(), "certificate")
	assert.Equal(t, testkit.Bulk("v"), start("127.0.0.1", "--redis-tls-server-name", "localhost").Do("GET", "k"))
	assert.Contains(t, start("localhost", "--redis-tls-server-name", "other.test").Do("GET", "k").Text(), "not other.test")
}

func TestTheUnixSocketGetsTheModeThatIsAskedFor(t *testing.T) {
	t.Parallel()
	socket := shortSocketPath(t)
	testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--unix-socket", socket, "--unix-socket-perm", "660")
	info, err := os.Stat(socket)
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o660), info.Mode().Perm())
	assert.Equal(t, testkit.Pong, testkit.Dial(t, socket).Do("PING"))
}
