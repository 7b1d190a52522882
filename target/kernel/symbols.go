package kernel

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/target"
)

const kallsyms = "/proc/kallsyms"

type symbol struct {
	addr uint64
	// module is "" in the kernel itself.
	name, module string
	code         bool
}

// symbols is the part of /proc/kallsyms that the server needs: all code, and some data.
type symbols struct {
	sorted []symbol
	// named has the symbols that the server looks up by name.
	named map[string]symbol
	// end is the highest address in the kernel itself.
	end uint64
}

// The prefixes of the symbols of a trace event.
const (
	iteratorPrefix   = "__traceiter_"
	tracepointPrefix = "__tracepoint_"
)

func isLookedUp(name string) bool {
	switch name {
	case target.Landmark, "_text", "_etext", "_sinittext", "_einittext", "__start___jump_table", "__stop___jump_table",
		"__per_cpu_start", "__per_cpu_end", "__per_cpu_offset", "__preempt_count", "pcpu_hot":
		return true
	}
	return slices.ContainsFunc([]string{iteratorPrefix, tracepointPrefix, "event_enter__", "event_exit__"},
		func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// scanSymbols visits lines such as "ffffffffc0401000 t lo_open	[loop]" until visit returns false.
func scanSymbols(r io.Reader, visit func(symbol) bool) error {
	lines := bufio.NewScanner(r)
	for lines.Scan() {
		addr, rest, _ := bytes.Cut(lines.Bytes(), []byte(" "))
		value, err := strconv.ParseUint(string(addr), 16, 64)
		if err != nil || len(rest) < 3 {
			continue
		}
		name, module, _ := strings.Cut(string(rest[2:]), "\t")
		if !visit(symbol{value, name, strings.Trim(module, "[]"), strings.IndexByte("tTwW", rest[0]) >= 0}) {
			break
		}
	}
	return lines.Err()
}

// textAddress reads only the first lines, so that GDB does not wait for the rest to connect.
func textAddress() (addr uint64) {
	file, err := os.Open(kallsyms)
	if err != nil {
		return 0
	}
	defer file.Close()
	_ = scanSymbols(file, func(s symbol) bool { // on an error it stays unknown
		if s.name == "_text" {
			addr = s.addr
		}
		return s.name != "_text"
	})
	return addr
}

func loadSymbols() (*symbols, error) {
	file, err := os.Open(kallsyms)
	if err != nil {
		return nil, fmt.Errorf("%w; mount /proc, and use a kernel with CONFIG_KALLSYMS", err)
	}
	defer file.Close()
	return parseSymbols(file)
}

func parseSymbols(r io.Reader) (*symbols, error) {
	t := &symbols{named: map[string]symbol{}}
	err := scanSymbols(r, func(s symbol) bool {
		lookedUp := isLookedUp(s.name)
		if lookedUp {
			t.named[s.name] = s
		}
		if lookedUp || s.code && !strings.HasPrefix(s.name, "__pfx_") { // which pads the next function
			t.sorted = append(t.sorted, s)
		}
		if s.module == "" {
			t.end = max(t.end, s.addr)
		}
		return true
	})
	if err == nil && t.address("_text") == 0 {
		err = errHiddenAddresses
	}
	slices.SortStableFunc(t.sorted, func(a, b symbol) int { return cmp.Compare(a.addr, b.addr) })
	return t, err
}

// address returns 0 for a symbol that the kernel does not list.
func (t *symbols) address(name string) uint64 { return t.named[name].addr }

// before returns the last symbol at or before an address.
func (t *symbols) before(addr uint64) symbol {
	if i := sort.Search(len(t.sorted), func(i int) bool { return t.sorted[i].addr > addr }); i > 0 {
		return t.sorted[i-1]
	}
	return symbol{}
}

// describe names an address in code.
func (t *symbols) describe(addr uint64) string {
	s := t.before(addr)
	text := s.name
	if addr != s.addr {
		text += fmt.Sprintf("+%d", addr-s.addr)
	}
	if s.module != "" {
		text += " [" + s.module + "]"
	}
	return text
}

func (s *symbols) all(match func(symbol) bool) (found []symbol) {
	for _, one := range s.sorted {
		if match(one) {
			found = append(found, one)
		}
	}
	return found
}
