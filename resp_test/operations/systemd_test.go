//go:build alltools && linux

package operations_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestSystemdFindsNoFaultInTheUnit(t *testing.T) {
	t.Parallel()
	shipped, err := os.ReadFile("../../deploy/systemd/nearcache.service")
	require.NoError(t, err)
	unit := filepath.Join(t.TempDir(), "nearcache.service")
	installed := strings.Replace(string(shipped), "/usr/local/bin/nearcache", testkit.Binary(t), 1)
	require.NoError(t, os.WriteFile(unit, []byte(installed), 0o644))

	// An unknown setting is only a warning, and the machine's own units may have some.
	output, err := exec.Command(testkit.Tool(t, "systemd-analyze"), "verify", unit).CombinedOutput()
	assert.NoError(t, err, "%s", output)
	assert.NotContains(t, string(output), "nearcache.service")
}
