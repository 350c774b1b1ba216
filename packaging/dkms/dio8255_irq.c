// SPDX-License-Identifier: GPL-2.0-only
/*
 * Delivers the interrupts of 8255 cards to user space through UIO. It never
 * touches an 8255, so it cannot move a pin.
 *
 * ISA: "modprobe dio8255_irq irq=5,7" makes a UIO device for each line.
 * PCI: bind a card with a PLX 9052 or 9030 bridge through driver_override.
 *
 * A line is masked at first, each time that it fires, and when its node is
 * closed. Writing a 32-bit 1 to the node unmasks it, and a 0 masks it. So a
 * line that stays asserted costs one interrupt for each unmask.
 */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/interrupt.h>
#include <linux/io.h>
#include <linux/module.h>
#include <linux/pci.h>
#include <linux/platform_device.h>
#include <linux/spinlock.h>
#include <linux/uio_driver.h>

/* The IRQs that reach an ISA slot: 3-7, 9-12, 14 and 15. */
#define ISA_IRQS	0xdef8UL
#define MAX_ISA_LINES	11

#define PLX_BAR			1
#define PLX_INTCSR		0x4c
#define INTCSR_LOCAL1_ENABLE	BIT(0)
#define INTCSR_LOCAL1_ACTIVE	BIT(2)
#define INTCSR_LOCAL2_ENABLE	BIT(3)
#define INTCSR_LOCAL2_ACTIVE	BIT(5)
#define INTCSR_PCI_ENABLE	BIT(6)
#define INTCSR_CLEAR_EDGES	(BIT(10) | BIT(11))

struct line {
	struct uio_info info;
	spinlock_t lock;	/* guards masked, and the INTCSR */
	atomic_t opened;
	bool masked;		/* ISA only */
	void __iomem *intcsr;	/* PCI only */
};

static struct line *to_line(struct uio_info *info)
{
	return container_of(info, struct line, info);
}

/* One reader only: a second one's close would mask the first one's line. */
static int line_open(struct uio_info *info, struct inode *inode)
{
	return atomic_xchg(&to_line(info)->opened, 1) ? -EBUSY : 0;
}

static int line_release(struct uio_info *info, struct inode *inode)
{
	info->irqcontrol(info, 0);
	atomic_set(&to_line(info)->opened, 0);
	return 0;
}

static void line_init(struct line *line, unsigned int number)
{
	spin_lock_init(&line->lock);
	line->info.name = KBUILD_MODNAME;
	line->info.version = "1";
	line->info.irq = number;
	line->info.open = line_open;
	line->info.release = line_release;
}

/* ISA lines, which are masked at the interrupt controller */

static unsigned int irq[MAX_ISA_LINES];
static unsigned int isa_count;
module_param_hw_array(irq, uint, irq, &isa_count, 0444);
MODULE_PARM_DESC(irq, "The ISA interrupt lines to deliver");

static struct line isa_lines[MAX_ISA_LINES];
static struct platform_device *isa_devices[MAX_ISA_LINES];

static int isa_control(struct uio_info *info, s32 on)
{
	struct line *line = to_line(info);
	unsigned long flags;

	spin_lock_irqsave(&line->lock, flags);
	if (on && line->masked)
		enable_irq(info->irq);
	else if (!on && !line->masked)
		disable_irq_nosync(info->irq);
	line->masked = !on;
	spin_unlock_irqrestore(&line->lock, flags);
	return 0;
}

/* Firmware may have made the line level-triggered, so it must be masked here. */
static irqreturn_t isa_handler(int number, struct uio_info *info)
{
	isa_control(info, 0);
	return IRQ_HANDLED;
}

static int isa_add(unsigned int index)
{
	struct line *line = &isa_lines[index];
	unsigned int number = irq[index];
	struct platform_device *device;
	unsigned int earlier;
	int error;

	if (number > 15 || !(ISA_IRQS & BIT(number)))
		return -EINVAL;
	for (earlier = 0; earlier < index; earlier++)
		if (irq[earlier] == number)
			return -EEXIST;

	device = platform_device_register_simple(KBUILD_MODNAME, number, NULL, 0);
	if (IS_ERR(device))
		return PTR_ERR(device);

	line_init(line, number);
	line->masked = true;
	line->info.irq_flags = IRQF_NO_AUTOEN;
	line->info.handler = isa_handler;
	line->info.irqcontrol = isa_control;
	error = uio_register_device(&device->dev, &line->info);
	if (error) {
		platform_device_unregister(device);
		return error;
	}
	isa_devices[index] = device;
	return 0;
}

static void isa_remove(unsigned int count)
{
	while (count--) {
		uio_unregister_device(&isa_lines[count].info);
		platform_device_unregister(isa_devices[count]);
	}
}

/* PLX bridges, which may share their line and so are masked at the card */

/* Not the driver's id_table: it must bind to no card unasked. */
static const struct pci_device_id plx_cards[] = {
	{ PCI_DEVICE(0x1307, 0x0014) },	/* pci-dio24h */
	{ PCI_DEVICE(0x1307, 0x0028) },	/* pci-dio24 */
	{ PCI_DEVICE(0x1307, 0x0054) },	/* pci-dio96 */
	{ PCI_DEVICE(0x1307, 0x0077) },	/* pci-dio24lp */
	{ PCI_DEVICE(0x1307, 0x007e) },	/* pci-dio24s */
	{ PCI_DEVICE(0x1307, 0x00db) },	/* pcie-dio24 */
	{ PCI_DEVICE(0x14dc, 0x0009) },	/* pci236 */
	{ PCI_DEVICE(0x494f, 0x0c50) },	/* acces-pci-dio-24h */
	{ PCI_DEVICE(0x494f, 0x0c51) },	/* acces-pci-dio-24d */
	{ PCI_DEVICE(0x494f, 0x0c60) },	/* acces-pci-dio-48 */
	{ PCI_DEVICE(0x494f, 0x0e50) },	/* acces-pci-dio-24s */
	{ PCI_DEVICE(0x494f, 0x0e60) },	/* acces-pci-dio-48s */
	{ }
};

static bool has(u32 value, u32 bits)
{
	return (value & bits) == bits;
}

static void plx_write(struct line *line, u32 value, bool on)
{
	value &= ~(INTCSR_PCI_ENABLE | INTCSR_CLEAR_EDGES);
	iowrite32(on ? value | INTCSR_PCI_ENABLE : value, line->intcsr);
}

static int plx_control(struct uio_info *info, s32 on)
{
	struct line *line = to_line(info);
	unsigned long flags;

	spin_lock_irqsave(&line->lock, flags);
	plx_write(line, ioread32(line->intcsr), on);
	spin_unlock_irqrestore(&line->lock, flags);
	return 0;
}

static irqreturn_t plx_handler(int number, struct uio_info *info)
{
	struct line *line = to_line(info);
	bool ours;
	u32 value;

	spin_lock(&line->lock);
	value = ioread32(line->intcsr);
	/* A card that is gone reads as all ones. */
	ours = value != U32_MAX && has(value, INTCSR_PCI_ENABLE) &&
	       (has(value, INTCSR_LOCAL1_ENABLE | INTCSR_LOCAL1_ACTIVE) ||
		has(value, INTCSR_LOCAL2_ENABLE | INTCSR_LOCAL2_ACTIVE));
	if (ours)
		plx_write(line, value, false);
	spin_unlock(&line->lock);
	return IRQ_RETVAL(ours);
}

static int plx_probe(struct pci_dev *device, const struct pci_device_id *id)
{
	struct line *line;
	int error;

	if (!pci_match_id(plx_cards, device) ||
	    pci_resource_len(device, PLX_BAR) < PLX_INTCSR + sizeof(u32))
		return -ENODEV;

	line = devm_kzalloc(&device->dev, sizeof(*line), GFP_KERNEL);
	if (!line)
		return -ENOMEM;

	error = pcim_enable_device(device);
	if (error)
		return error;
	if (!device->irq)
		return -ENXIO;

	line->intcsr = pcim_iomap(device, PLX_BAR, 0);
	if (!line->intcsr)
		return -ENOMEM;
	line->intcsr += PLX_INTCSR;

	line_init(line, device->irq);
	line->info.irq_flags = IRQF_SHARED;
	line->info.handler = plx_handler;
	line->info.irqcontrol = plx_control;
	plx_control(&line->info, 0);
	pci_set_drvdata(device, line);
	error = uio_register_device(&device->dev, &line->info);
	if (error)
		return error;

	/* uio_pci_generic leaves INTx disabled on a card that it has had. */
	pci_intx(device, 1);
	return 0;
}

static void plx_remove(struct pci_dev *device)
{
	struct line *line = pci_get_drvdata(device);

	plx_control(&line->info, 0);
	uio_unregister_device(&line->info);
	/* User space could unmask the card until its node was gone. */
	plx_control(&line->info, 0);
}

static struct pci_driver plx_driver = {
	.name = KBUILD_MODNAME,
	.probe = plx_probe,
	.remove = plx_remove,
};

static int __init dio8255_irq_init(void)
{
	unsigned int index;
	int error;

	for (index = 0; index < isa_count; index++) {
		error = isa_add(index);
		if (error) {
			pr_err("cannot take ISA IRQ %u: error %d\n", irq[index], error);
			isa_remove(index);
			return error;
		}
	}

	error = pci_register_driver(&plx_driver);
	if (error)
		isa_remove(isa_count);
	return error;
}
module_init(dio8255_irq_init);

static void __exit dio8255_irq_exit(void)
{
	pci_unregister_driver(&plx_driver);
	isa_remove(isa_count);
}
module_exit(dio8255_irq_exit);

MODULE_DESCRIPTION("Interrupts of 8255 digital I/O cards, through UIO");
MODULE_LICENSE("GPL");
