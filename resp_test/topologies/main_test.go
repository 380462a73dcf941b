// Package topologies_test checks that a Cluster, a ring, and nodes found by Sentinel or Consul look like one Redis.
package topologies_test

import (
	"os"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestMain(m *testing.M) {
	os.Exit(testkit.Main(m))
}
