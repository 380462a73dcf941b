package operations_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// A misspelled variable would leave a deployment on the default.
func TestEveryVariableInTheDeploymentFilesIsAFlag(t *testing.T) {
	t.Parallel()
	help, err := exec.Command(testkit.Binary(t), "--help").Output()
	require.NoError(t, err)
	for _, file := range []string{
		"Dockerfile", "compose.yaml", "deploy/kubernetes/service.yaml", "deploy/kubernetes/sidecar.yaml",
		"deploy/systemd/nearcache.service", "docs/deployment.md",
	} {
		text, err := os.ReadFile("../../" + file)
		require.NoError(t, err)
		variables := regexp.MustCompile(`NEARCACHE_([A-Z_]+)`).FindAllStringSubmatch(string(text), -1)
		require.NotEmpty(t, variables, file)
		for _, variable := range variables {
			if flag := "--" + strings.ToLower(strings.ReplaceAll(variable[1], "_", "-")); !strings.HasPrefix(flag, "--test-") {
				assert.True(t, regexp.MustCompile(flag+`[ ,]`).Match(help), "%s in %s", variable[0], file)
			}
		}
	}
}
