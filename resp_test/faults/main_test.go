// Package faults_test checks that outages, lost connections, and slow or greedy clients do only bounded damage.
package faults_test

import (
	"os"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestMain(m *testing.M) {
	os.Exit(testkit.Main(m))
}
