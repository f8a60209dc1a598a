"""The table and the figure of `peers.py`."""

import matplotlib.pyplot as plt


def show(workload, result):
    cold, warm = workload.targets
    print(
        f"\n{workload.name}: targets {cold}x cold Fatrop and {warm}x warm; CasADi has {result['intervals']} intervals"
    )
    print(
        "jaxres has {segments} segments. Its pilot takes {pilot:.0f} µs a point; after that, a point takes "
        "{gradients:.1f} gradients of {gradient:.1f} µs".format(**result)
    )
    print(
        f"{'':20}{'µs a point':>11}{'ratio':>8}{'error':>9}{'failed':>8}{'worse':>7}{'set-up s':>10}{'break-even':>12}"
    )
    for r in result["rows"]:
        print(
            f"{r['method']:20}{r['microseconds']:11.0f}{r['ratio']:8.1f}{r['error']:9.0e}{r['failed']:8.0%}"
            f"{r['worse']:7.0%}{r['setup']:10.1f}{r['break_even']:12.0f}",
            flush=True,
        )


def draw(results, accuracy, path):
    figure, axes = plt.subplots(
        1,
        len(results),
        figsize=(3.2 * len(results) + 1.5, 3.2),
        layout="constrained",
        squeeze=False,
        sharex=True,
        sharey=True,
    )
    for ax, (name, result) in zip(axes[0], results.items(), strict=True):
        for entry, marker in zip(result["rows"], "osD^v+x", strict=False):
            ax.loglog(entry["microseconds"], entry["error"], marker, label=entry["method"])
        ax.axhline(accuracy, color="grey", linestyle=":")
        ax.set(title=name, xlabel="µs a point")
    axes[0, 0].set_ylabel("worst error in the effort")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)
