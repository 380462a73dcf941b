// Package operations_test checks what an operator uses: flags, signals, TLS, HTTP, metrics and the files in deploy.
package operations_test

import (
	"os"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestMain(m *testing.M) {
	os.Exit(testkit.Main(m))
}
