package kernel

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/target"
)

// linkedText is where x86-64 kernels are linked to start.
const linkedText = 0xffffffff81000000

// catalog is what stays true until a module is loaded or unloaded.
type catalog struct {
	*symbols
	main    target.Module
	modules []module
	listed  []listedModule
	// events and branches are nil until they are needed.
	events   []*event
	branches []branch
}

// listedModule is a line of /proc/modules.
type listedModule struct {
	name        string
	start, size uint64
}

type module struct {
	target.Module
	name string
	// self is the address of its struct module.
	self uint64
}

// survey returns a catalog that is up to date.
func (k *kernel) survey() (*catalog, error) {
	listed := listModules()
	if k.catalog != nil && slices.Equal(listed, k.catalog.listed) {
		return k.catalog, nil
	}
	table, err := loadSymbols()
	if err != nil {
		return nil, err
	}
	text := table.address("_text")
	c := &catalog{symbols: table, listed: listed, main: target.Module{
		Path: "vmlinux", BuildID: buildID("/sys/kernel/notes"), Bias: text - linkedText, Start: text, End: table.end, Main: true,
	}}
	if start := table.address("__per_cpu_start"); start < text { // before Linux 6.15 they count from 0
		c.main.PerCPUSize = table.address("__per_cpu_end") - start
	}
	for _, m := range listed {
		c.modules = append(c.modules, k.describeModule(m))
	}
	k.catalog = c
	return c, nil
}

func listModules() (list []listedModule) {
	text, _ := os.ReadFile("/proc/modules") // a kernel may have no modules at all
	for line := range strings.Lines(string(text)) {
		if f := strings.Fields(line); len(f) >= 6 && f[4] == "Live" {
			list = append(list, listedModule{f[0], number(f[5]), number(f[1])})
		}
	}
	return list
}

// number returns 0 for text that is no number.
func number(text string) uint64 {
	n, _ := strconv.ParseUint(strings.TrimSpace(text), 0, 64)
	return n
}

func numberIn(file string) uint64 {
	text, _ := os.ReadFile(file)
	return number(string(text))
}

func sectionsFolder(module string) string { return filepath.Join("/sys/module", module, "sections") }

func (k *kernel) describeModule(l listedModule) module {
	m := module{name: l.name, self: numberIn(filepath.Join(sectionsFolder(l.name), ".gnu.linkonce.this_module"))}
	m.Module = target.Module{
		Path: l.name + ".ko", BuildID: buildID(filepath.Join("/sys/module", l.name, "notes/.note.gnu.build-id")),
		Bias: l.start, Start: l.start, End: l.start + l.size,
	}
	// From Linux 6.4 on, only a module's code keeps its distance from the start.
	w := walker{k: k}
	if size := w.count(m.self, "module.mem.size"); w.err == nil {
		m.End = l.start + size
	}
	return m
}

func buildID(notes string) string {
	data, _ := os.ReadFile(notes) // without them it is unknown
	return elfinfo.NoteBuildID(data)
}

// function returns the function that holds an address.
func (c *catalog) function(addr uint64) (symbol, bool) {
	s := c.before(addr)
	inModule := slices.ContainsFunc(c.modules, func(m module) bool { return m.name == s.module && addr < m.End })
	return s, s.code && (inModule || c.main.Start <= addr && addr < c.address("_etext"))
}
