package kernel

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/target"
)

func (k *kernel) Commands() []target.MonitorCommand {
	withCatalog := func(run func(*catalog, []string) (string, error)) func([]string) (string, error) {
		return func(args []string) (string, error) {
			k.mu.Lock()
			defer k.mu.Unlock()
			c, err := k.survey()
			if err != nil {
				return "", err
			}
			return run(c, args)
		}
	}
	return []target.MonitorCommand{
		{Name: "symbols", Args: "[MODULE [FILE]]", Help: "Print the commands that load the symbols of kernel modules", Run: withCatalog(symbolCommands)},
		{Name: "sites", Args: "EVENT", Help: "List the call sites of a trace event", Run: withCatalog(k.listSites)},
	}
}

func symbolCommands(c *catalog, args []string) (string, error) {
	if len(args) > 2 {
		return "", errors.New("usage: monitor symbols [MODULE [FILE]]")
	}
	var out strings.Builder
	files := debugFiles()
	if len(args) == 2 {
		files[moduleName(args[0])] = args[1]
	}
	for _, m := range c.modules {
		if len(args) > 0 && m.name != moduleName(args[0]) {
			continue
		}
		file, known := files[m.name]
		if !known {
			file = m.Path
		}
		sections, err := sectionOptions(m.name)
		if err != nil {
			return "", err
		}
		fmt.Fprintf(&out, "add-symbol-file %s%s\n", file, sections)
	}
	switch {
	case out.Len() > 0:
		return out.String(), nil
	case len(args) > 0:
		return "", fmt.Errorf("no module %q is loaded; \"monitor symbols\" lists those that are", args[0])
	}
	return "# No module is loaded.\n", nil
}

// moduleName turns "kernel/fs/fuse/virtio-fs.ko.xz" into "virtio_fs".
func moduleName(file string) string {
	name, _, _ := strings.Cut(path.Base(file), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

// debugFiles says where Debian's -dbg package has each module.
func debugFiles() map[string]string {
	dir := path.Join("/lib/modules", release())
	order, _ := os.ReadFile(path.Join(dir, "modules.order"))
	files := map[string]string{}
	for file := range strings.FieldsSeq(string(order)) {
		files[moduleName(file)] = path.Join("/usr/lib/debug", dir, file)
	}
	return files
}

// sectionOptions places each section that a debug file has. Those for start-up have been freed.
func sectionOptions(module string) (string, error) {
	dir := sectionsFolder(module)
	entries, err := os.ReadDir(dir)
	var options strings.Builder
	for _, entry := range entries {
		name := entry.Name()
		if name == ".symtab" || name == ".strtab" || strings.HasPrefix(name, ".init") {
			continue
		}
		addr := numberIn(path.Join(dir, name))
		if addr == 0 {
			return "", fmt.Errorf("%s hides its addresses; run tpserver as root", dir)
		}
		fmt.Fprintf(&options, " -s %s %#x", name, addr)
	}
	return options.String(), err
}

func (k *kernel) listSites(c *catalog, args []string) (string, error) {
	if len(args) != 1 {
		return "", errors.New("usage: monitor sites EVENT")
	}
	name := args[0][strings.LastIndexAny(args[0], "/:")+1:]
	branches, err := k.listBranches(c)
	if err != nil {
		return "", err
	}
	var lines []string
	for _, b := range branches {
		if b.event == name && name != "" {
			lines = append(lines, fmt.Sprintf("%#x %s\n", b.addr, c.describe(b.addr)))
		}
	}
	if len(lines) == 0 {
		return "", fmt.Errorf("no call site of an event %q is loaded; \"info static-tracepoint-markers\" lists the events", name)
	}
	slices.Sort(lines)
	return strings.Join(lines, ""), nil
}
