"""Whatever is built on a reconstruction, or checks one."""
