// Package harm_test checks what the proxy costs Redis: commands, memory, connections and logins.
package harm_test

import (
	"os"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestMain(m *testing.M) {
	os.Exit(testkit.Main(m))
}
