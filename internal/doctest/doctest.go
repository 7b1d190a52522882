// Package doctest takes scripts out of the manual, so that tests run the very text that users read.
package doctest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

var gdbBlock = regexp.MustCompile("(?s)```gdb\n(.*?)```")

// Scripts returns the "gdb" code blocks of a page in docs, by the second-level heading above them.
func Scripts(t gdbtest.TB, page string) map[string][]string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(gdbtest.Root(t), "docs", page))
	require.NoError(t, err)
	scripts := map[string][]string{}
	for _, section := range strings.Split(string(text), "\n## ")[1:] {
		heading, body, _ := strings.Cut(section, "\n")
		for _, block := range gdbBlock.FindAllStringSubmatch(body, -1) {
			scripts[heading] = append(scripts[heading], block[1])
		}
	}
	return scripts
}
