package operations_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestAReplicaIsReachedOverTLSAndShownInTheMetrics(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	ca := testkit.NewCA(t)
	primary, url := startTLSRedis(t, ca, "127.0.0.1")
	replica, replicaURL := startTLSRedis(t, ca, "127.0.0.1")
	addr := strings.TrimPrefix(replicaURL, "rediss://")
	for _, node := range []*testkit.Redis{primary, replica} {
		node.Do(strings.Fields(testkit.WithHello("ACL SETUSER proxy on >secret +ping +command +client +acl +cluster +role +info"))...)
	}
	replica.Do("REPLICAOF", "127.0.0.1", strconv.Itoa(primary.Port))

	s, cert := &scene.Replicated{T: t, Primary: primary, Replicas: []*testkit.Redis{{Addr: addr}}}, ca.Issue("127.0.0.1")
	s.StartProxy(strings.Replace(url, "//", "//proxy:secret@", 1), "--replica", addr, "--http-port", strconv.Itoa(testkit.FreePort(t)),
		"--redis-tls-ca", ca.File, "--redis-tls-cert", cert.File, "--redis-tls-key", cert.KeyFile)
	s.CacheFromReplica("k")

	web, node := s.Proxy.HTTP(), fmt.Sprintf("{node=%q}", addr)
	samples := scrapeMetrics(t, web)
	assert.Equal(t, float64(s.Reads(addr)), samples["nearcache_replica_reads_total"+node])
	assert.Positive(t, samples["nearcache_replica_share"+node])

	replica.Kill()
	testkit.Eventually(t, "the metrics show the loss", func() bool {
		now := scrapeMetrics(t, web)
		return now[fmt.Sprintf(`nearcache_replica_left_out{cause="down",node=%q}`, addr)] == 1 && now["nearcache_replica_lag_seconds"+node] > 0
	})
}
