// Package freshness_test checks that reads are cached, and are never staler than their mode allows.
package freshness_test

import (
	"os"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestMain(m *testing.M) {
	os.Exit(testkit.Main(m))
}
