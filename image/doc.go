// Package image moves container images between registries, archives and a
// store on disk, where their layers lie unpacked and ready for overlayfs.
//
// The store knows content, not names: an image is the digest of its manifest.
// No daemon orders the writers, and any of them may be killed. So content is
// verified and synced before it is renamed into place, an image's record last:
// a reader sees all of an image or none of it.
//
// [Store.Collect] removes what nobody uses. Whatever is read or written through
// a [Lease] is safe from it until the lease is closed, by when the caller must
// have recorded the image among its roots.
package image
