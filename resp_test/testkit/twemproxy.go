package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// StartTwemproxy starts nutcracker with ketama and fnv1a_64 before servers, each written as
// "host:port:weight[ name]", and returns a client of it.
func StartTwemproxy(t testing.TB, hashTag string, servers ...string) *Client {
	t.Helper()
	port, dir := FreePort(t), t.TempDir()
	config := fmt.Sprintf("ring:\n  listen: %s\n  redis: true\n  distribution: ketama\n  hash: fnv1a_64\n", Loopback(port))
	if hashTag != "" {
		config += fmt.Sprintf("  hash_tag: %q\n", hashTag)
	}
	config += "  servers:\n"
	for _, server := range servers {
		config += "    - " + server + "\n"
	}
	file := filepath.Join(dir, "nutcracker.yml")
	require.NoError(t, os.WriteFile(file, []byte(config), 0o600))
	log := filepath.Join(dir, "log")
	process := StartProcess(t, exec.Command(Tool(t, "nutcracker"), "-c", file, "-o", log, "-p", filepath.Join(dir, "pid"),
		"-a", "127.0.0.1", "-s", strconv.Itoa(FreePort(t))))
	Eventually(t, "nutcracker listens", func() bool {
		if !process.Running() {
			logged, _ := os.ReadFile(log) // It may have exited before it opened the file.
			require.FailNow(t, "nutcracker exited", "%s%s", process.Logs(), logged)
		}
		return !canListen(port)
	})
	return Dial(t, Loopback(port))
}
