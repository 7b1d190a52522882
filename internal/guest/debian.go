package guest

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// DebugModule is the one module whose symbols are unpacked. It comes early in its package,
// most of which then need not be decompressed.
const DebugModule = "loop"

// kernelPackage names the package to boot: $TPSERVER_KERNEL, or Debian's current cloud kernel.
func kernelPackage() (string, error) {
	if name := os.Getenv("TPSERVER_KERNEL"); name != "" {
		return name, nil
	}
	out, err := run("", "apt-cache", "depends", "linux-image-cloud-amd64")
	if m := regexp.MustCompile(`Depends: (linux-image-\S+)`).FindStringSubmatch(out); m != nil {
		return m[1], nil
	}
	return "", errors.Join(errors.New(`apt knows no linux-image-cloud-amd64; run "apt-get update"`), err)
}

// cached returns a folder with what unpack took from the kernel's package with that suffix.
// Test binaries that run side by side wait for the one that fetches it.
func cached(suffix string, unpack func(deb, dir string) error) (string, error) {
	name, err := kernelPackage()
	if err != nil {
		return "", err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "tpserver", name+suffix)
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(dir + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	return dir, fetch(name+suffix, dir, unpack)
}

func fetch(name, dir string, unpack func(deb, dir string) error) error {
	work := dir + ".partial"
	defer os.RemoveAll(work)
	files := filepath.Join(work, "files")
	if err := errors.Join(os.RemoveAll(work), os.MkdirAll(files, 0o755)); err != nil {
		return err
	}
	if _, err := run(work, "apt-get", "download", name); err != nil {
		return fmt.Errorf(`%w; "apt-get update" may help`, err)
	}
	deb, err := find(work, name+"_*.deb")
	if err == nil {
		err = unpack(deb, files)
	}
	if err != nil {
		return err
	}
	return os.Rename(files, dir)
}

func unpackImage(deb, dir string) error {
	_, err := run("", "dpkg-deb", "-x", deb, dir)
	return err
}

// unpackSymbols takes vmlinux and DebugModule, and indexes vmlinux so that GDB starts quickly.
func unpackSymbols(deb, dir string) error {
	cmd := exec.Command("dpkg-deb", "--fsys-tarfile", deb)
	pipe, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	err = extract(tar.NewReader(pipe), dir, "vmlinux*", DebugModule+".ko")
	_ = pipe.Close()
	_ = cmd.Wait() // it fails to write the rest
	if err != nil {
		return fmt.Errorf("%s: %w", deb, err)
	}
	vmlinux, err := find(dir, "vmlinux*")
	if err == nil {
		_, err = run(dir, "gdb", "-nx", "-batch", "-iex", indexFolder+dir, "-iex", indexOn, vmlinux)
	}
	return err
}

// These commands make GDB keep its index of vmlinux in a folder.
const indexFolder, indexOn = "set index-cache directory ", "set index-cache enabled on"

// extract copies out the first regular file whose name matches each pattern.
func extract(archive *tar.Reader, dir string, patterns ...string) error {
	for len(patterns) > 0 {
		header, err := archive.Next()
		if err != nil {
			return fmt.Errorf("looking for %s: %w", patterns, err)
		}
		name := path.Base(header.Name)
		i := slices.IndexFunc(patterns, func(pattern string) bool { return matches(pattern, name) })
		if i < 0 || header.Typeflag != tar.TypeReg {
			continue
		}
		patterns = slices.Delete(patterns, i, i+1)
		file, err := os.Create(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		_, err = io.Copy(file, archive)
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}

func matches(pattern, name string) bool {
	ok, _ := path.Match(pattern, name)
	return ok
}

// find returns the first file under dir whose name matches.
func find(dir, pattern string) (found string, err error) {
	err = filepath.WalkDir(dir, func(file string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && matches(pattern, entry.Name()) {
			found, err = file, fs.SkipAll
		}
		return err
	})
	if err == nil && found == "" {
		err = fmt.Errorf("%s has no %s: %w", dir, pattern, fs.ErrNotExist)
	}
	return found, err
}

func run(dir, program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", cmd, err, strings.TrimSpace(string(out)))
	}
	return string(out), err
}
