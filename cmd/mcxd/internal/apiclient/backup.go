package apiclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strconv"

	"mcxd/internal/admin"
)

// Export writes the server's export.
func (c *Client) Export(ctx context.Context, out io.Writer) error {
	return c.stream(ctx, To(http.MethodGet, "export"), nil, "", out)
}

// ExportFile writes an export that only its owner can read. After an error the path is unchanged.
func (c *Client) ExportFile(ctx context.Context, path string, replace bool) error {
	if there, err := os.Lstat(path); err == nil && !there.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file: name one, or - for standard output", path)
	} else if err == nil && !replace {
		return fmt.Errorf("%s exists: choose another name, or replace it with --force", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".mcxd-export-*") // of mode 0600
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot write %s: %w", path, cause.Err)
	} else if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := cmp.Or(c.Export(ctx, file), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// Restore replaces all that the server has. Without force it must have no users or groups.
func (c *Client) Restore(ctx context.Context, export io.Reader, force bool) (admin.Restored, error) {
	request := To(http.MethodPost, "restore").With("force", strconv.FormatBool(force))
	return roundTrip[admin.Restored](ctx, c, request, export, admin.ExportType)
}
